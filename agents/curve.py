"""Exact scores along a run. They are only ever logged."""

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aoi_gym import AccuracyWarning, ConvergenceError, LimitError, MultiSourceLink, Policy, evaluate
from aoi_gym.sources import exact as joint
from aoi_gym.sources.caps import is_within_reach
from aoi_gym.sources.link import AnyLink
from aoi_gym.sources.simulation import simulate

_IMPATIENCE = 20
_QUICK_JOINT = {"tolerance": 1e-4, "most_queries": 20_000_000}
_QUICK_SLOTS = 200_000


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
    """

    EXTRAS = ("average_cost", "slots", "excess", "regret")
    average_cost: float | None
    slots: int | None = None
    excess: float | None = None
    regret: float | None = None

    def __new__(cls, steps: int, *figures: float | None) -> "CurvePoint":
        point = super().__new__(cls, steps, *figures[:3])
        point.average_cost = point.average_age
        for name, value in zip(cls.EXTRAS, figures[3:], strict=False):
            setattr(point, name, int(value) if name == "slots" and value is not None else value)
        return point

    def stored(self) -> tuple[float | None, ...]:
        return (*self, *(getattr(self, name) for name in self.EXTRAS))


def exact_point(steps: int, policy: Policy, link: AnyLink, quick: bool) -> CurvePoint:
    """The policy's figures; None where they cannot be had, which must not end a run.

    A `quick` point gives up sooner, so that a half-trained policy cannot hold up the run. Where
    several sources are out of the exact tools' reach, the cost is simulated, and has no gap.
    """
    with warnings.catch_warnings():
        # Half-trained networks often stop delivering. The final score does warn.
        warnings.simplefilter("ignore", AccuracyWarning)
        if isinstance(link, MultiSourceLink) and not is_within_reach(link):
            run: Any = simulate(policy, link, _QUICK_SLOTS) if quick else simulate(policy, link)
            return CurvePoint(steps, run.average_age, None, None, run.average_cost)
        with suppress(LimitError, ConvergenceError):
            found = _evaluated(policy, link, quick)
            return CurvePoint(steps, found.average_age, found.gap, found.score, found.average_cost)
    return CurvePoint(steps, None, None, None)


def excess_in_use(shares: Mapping[Policy, float], link: AnyLink) -> float | None:
    """`shares` has each policy's share of the slots."""
    if isinstance(link, MultiSourceLink) and not is_within_reach(link):
        return None
    with warnings.catch_warnings(), suppress(LimitError, ConvergenceError):
        warnings.simplefilter("ignore", AccuracyWarning)
        results = [(_evaluated(own, link, True), share) for own, share in shares.items() if share]
        return sum(share * max(own.average_cost - own.optimal_cost, 0.0) for own, share in results)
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


def _evaluated(policy: Policy, link: AnyLink, quick: bool) -> Any:
    if isinstance(link, MultiSourceLink):
        return joint.evaluate(policy, link, **(_QUICK_JOINT if quick else {}))  # type: ignore[arg-type]
    if quick:
        policy = copy.copy(policy)
        policy.query_cost *= _IMPATIENCE
    return evaluate(policy, link)
