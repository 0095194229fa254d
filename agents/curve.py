"""Exact scores along a run. They are only ever logged."""

import copy
import warnings
from typing import NamedTuple

from aoi_gym import AccuracyWarning, LimitError, Link, Policy, evaluate

_IMPATIENCE = 20


class _Point(NamedTuple):
    steps: int
    average_age: float | None
    gap: float | None
    score: float | None


class CurvePoint(_Point):
    """(steps, average_age, gap, score), and as an attribute alone `average_cost`."""

    average_cost: float | None

    def __new__(cls, steps: int, *figures: float | None) -> "CurvePoint":
        point = super().__new__(cls, steps, *figures[:3])
        point.average_cost = figures[3] if len(figures) > 3 else point.average_age
        return point

    def stored(self) -> tuple[float | None, ...]:
        return (*self, self.average_cost)


def exact_point(steps: int, policy: Policy, link: Link, quick: bool) -> CurvePoint:
    """The policy's figures; None where they cannot be had, which must not end a run.

    A `quick` point gives up sooner, so that a half-trained policy cannot hold up the run.
    """
    if quick:
        policy = copy.copy(policy)
        policy.query_cost *= _IMPATIENCE
    try:
        with warnings.catch_warnings():
            # Half-trained networks often stop delivering. The final score does warn.
            warnings.simplefilter("ignore", AccuracyWarning)
            result = evaluate(policy, link)
        return CurvePoint(steps, result.average_age, result.gap, result.score, result.average_cost)
    except LimitError:
        return CurvePoint(steps, None, None, None)
