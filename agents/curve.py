"""Exact scores along a run. They are only ever logged."""

import warnings
from typing import Any, NamedTuple

from aoi_gym import AccuracyWarning, LimitError, Link, evaluate


class CurvePoint(NamedTuple):
    steps: int
    average_age: float | None
    gap: float | None
    score: float | None


def exact_point(steps: int, policy: Any, link: Link) -> CurvePoint:
    """The policy's figures; None where they cannot be had, which must not end a run."""
    try:
        with warnings.catch_warnings():
            # Half-trained networks often stop delivering. The final score does warn.
            warnings.simplefilter("ignore", AccuracyWarning)
            result = evaluate(policy, link)
        return CurvePoint(steps, result.average_age, result.gap, result.score)
    except LimitError:
        return CurvePoint(steps, None, None, None)
