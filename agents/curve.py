"""Exact scores along a run. They are only ever logged."""

import copy
import warnings
from typing import NamedTuple

from aoi_gym import AccuracyWarning, LimitError, Link, Policy, evaluate

_IMPATIENCE = 20


class CurvePoint(NamedTuple):
    steps: int
    average_age: float | None
    gap: float | None
    score: float | None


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
        return CurvePoint(steps, result.average_age, result.gap, result.score)
    except LimitError:
        return CurvePoint(steps, None, None, None)
