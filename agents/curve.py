"""Exact scores along a run. They are only ever logged."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aoi_gym import AccuracyWarning, ConvergenceError, LimitError, Policy
from aoi_gym.problems import Kind
from aoi_gym.problems.base import average_age_of, simulate_one


class _Point(NamedTuple):
    steps: int
    average_age: float | None
    gap: float | None
    score: float | None


class CurvePoint(_Point):
    """(steps, average_age, gap, score), and more as attributes alone. What is unknown is None.

    Attributes:
        average_cost: That of the policy that the run would end with here.
        slots: Those played so far, in all environments together.
        excess: The cost above the optimum of the policy in use from here on, as it explores.
        regret: That excess, summed over the slots so far.
        evaluation: Of a run's last point, until it is stored: the result that it is from.
    """

    EXTRAS = ("average_cost", "slots", "excess", "regret")
    average_cost: float | None
    slots: int | None = None
    excess: float | None = None
    regret: float | None = None
    evaluation: Any = None

    def __new__(cls, steps: int, *figures: float | None) -> "CurvePoint":
        point = super().__new__(cls, steps, *figures[:3])
        point.average_cost = point.average_age
        for name, value in zip(cls.EXTRAS, figures[3:], strict=False):
            setattr(point, name, int(value) if name == "slots" and value is not None else value)
        return point

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "evaluation"}

    def stored(self) -> tuple[float | None, ...]:
        return (*self, *(getattr(self, name) for name in self.EXTRAS))


def exact_point(steps: int, policy: Policy, kind: Kind[Any], quick: bool) -> CurvePoint:
    """The policy's figures; None where they cannot be had, which must not end a run.

    A `quick` point gives up sooner, so that a half-trained policy cannot hold up the run. Where
    the problem is out of the exact tools' reach, the cost is simulated, and has no gap.
    """
    # Half-trained networks often stop delivering. The final score does warn.
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as warned:
        point = _point(steps, policy, kind, quick)
    for warning in warned or ():
        point.evaluation = None  # whoever reports it must score it again, and hear the warning
        if not issubclass(warning.category, AccuracyWarning):
            warnings.warn(warning.message, stacklevel=2)
    return point


def _point(steps: int, policy: Policy, kind: Kind[Any], quick: bool) -> CurvePoint:
    if not kind.is_solvable():
        slots = kind.simulated_slots
        run = simulate_one(kind, policy, slots if quick else 5 * slots)
        return CurvePoint(steps, average_age_of(run), None, None, run.average_cost)
    try:
        found = kind.evaluate_quickly(policy) if quick else kind.evaluate(policy)
        point = CurvePoint(steps, average_age_of(found), found.gap, found.score, found.average_cost)
    except (LimitError, ConvergenceError):
        return CurvePoint(steps, None, None, None)
    point.evaluation = None if quick else found
    return point


def excess_in_use(shares: Mapping[Policy, float] | None, kind: Kind[Any]) -> float | None:
    """`shares` has each policy's share of the slots."""
    if shares is None or not kind.is_solvable():
        return None
    with warnings.catch_warnings(), suppress(LimitError, ConvergenceError):
        warnings.simplefilter("ignore", AccuracyWarning)
        results = [
            (kind.evaluate_quickly(scored), share) for scored, share in shares.items() if share
        ]
        return sum(
            share * max(scored.average_cost - scored.optimal_cost, 0.0) for scored, share in results
        )
    return None


def regret_at(point: CurvePoint, last: CurvePoint, updates: float) -> float | None:
    """Between two points the excess is taken to change evenly, in so many `updates`."""
    if last.regret is None or last.excess is None or last.slots is None or point.slots is None:
        return None
    slots, excess = point.slots - last.slots, last.excess
    if updates > 1 and excess != math.inf:
        if point.excess is None:
            return None
        excess += (point.excess - excess) * (1 - 1 / updates) / 2
    return last.regret + (excess * slots if slots else 0.0)
