"""The limit of a mean whose terms outgrow a float before it has settled.

An exponential cost on a geometric tail, such as a Kalman filter's error, approaches its limit
geometrically in the cap. So three evenly spaced caps give the limit (Aitken's method), and a
fourth gives its error.
"""

import math
from collections.abc import Sequence

import numpy as np

from aoi_gym.problems.model.exact.tables import Caps
from aoi_gym.support.scores import Estimate

_ROUNDING = 1e-11
_PERIODS = 12  # the spacing is a multiple of the usual ones


def spaced_caps(caps: Caps, rising: Sequence[int]) -> list[Caps]:
    """Four, of which the last is `caps`."""
    steps = {field: max(caps[field] // 8, 1) for field in rising}
    steps = {field: step - step % _PERIODS or step for field, step in steps.items()}
    return [
        caps | {field: caps[field] - n * steps[field] for field in rising} for n in (3, 2, 1, 0)
    ]


def limit_of(means: Sequence[float]) -> Estimate:
    """It is infinite if the rises do not shrink, and its error is if they show no pattern."""
    rises = np.diff(means)
    if np.abs(rises).max() <= _ROUNDING * abs(means[-1]):
        return Estimate(means[-1], float(np.abs(rises).max()))
    if not (rises[:-1] * rises[1:] > 0).all():
        return Estimate(means[-1], math.inf)
    ratios = rises[1:] / rises[:-1]
    if ratios.min() >= 1 - _ROUNDING:
        return Estimate(math.copysign(math.inf, rises[-1]))
    if ratios.max() >= 1:
        return Estimate(means[-1], math.inf)
    earlier, limit = (np.array(means[2:]) + rises[1:] * ratios / (1 - ratios)).tolist()
    return Estimate(limit, abs(limit - earlier) + _ROUNDING * abs(limit) / (1 - float(ratios[-1])))
