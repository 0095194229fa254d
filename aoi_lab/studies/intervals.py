"""Intervals over seeds that hold their level when the seeds are few."""

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from aoi_gym.support.arrays import Array

RESAMPLES = 2000
_LEVEL = 0.985  # of each end, in place of 0.975: scores are skewed, and Student's interval is not


def seed_interval(estimate: float, resampled: Array, seeds: int) -> tuple[float, float]:
    """At 95%, from an estimate's values on bootstrap resamples of at least two seeds.

    Their plain quantiles cover the truth only 72% of the time with two seeds. They take the
    spread to be known, and n resampled values have only (n - 1) / n of the variance. So they are
    widened as Student's interval is, and the further end counts for both.
    """
    # No interpolation, which would make NaN of an infinity.
    low, high = np.quantile(resampled, (0.025, 0.975), method="inverted_cdf").tolist()
    if not math.isfinite(estimate):
        return (estimate, estimate) if low == high else (-math.inf, math.inf)
    # The mean of very few resampled values cannot lie 1.96 standard errors out.
    reached = min(ndtri(0.975), math.sqrt(seeds))
    factor = float(stdtrit(seeds - 1, _LEVEL) / reached) * math.sqrt(seeds / (seeds - 1))
    reach = factor * max(estimate - low, high - estimate)
    return estimate - reach, estimate + reach
