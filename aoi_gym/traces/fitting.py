"""The link that a trace suggests, and how far it can be believed."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.arrivals.frequencies import are_pauses, link_like
from aoi_gym.simulation.arrivals.trace import Trace, require_trace
from aoi_gym.support.arrays import Array


@dataclass(frozen=True)
class Fit:
    """A link with the trace's own gaps and sizes, taken as independent.

    Attributes:
        gap_variability: Standard deviation over mean: 0 is periodic, about 1 Bernoulli.
        gap_correlation, size_correlation: Of each value with the next.
        size_gap_correlation: Of each size with the gap that follows it.
        pauses: Gaps left out of the fit, in slots: those over 20 times both the 99th percentile
            of the gaps and the largest size. One outage would otherwise dictate the rule.
    """

    link: Link
    gap_variability: float
    gap_correlation: float
    size_correlation: float
    size_gap_correlation: float
    pauses: tuple[int, ...] = ()


def fit(trace: Trace) -> Fit:
    """The link with the trace's own gaps and sizes.

    Args:
        trace: At least two updates, on a link of constant rate.

    Returns:
        That link, and how far the trace is from independent draws.

    Raises:
        ValueError: All updates fall in one slot.
    """
    if len(require_trace(trace)) < 2:
        raise ValueError(
            "all updates fall in one slot, so there is no gap to fit; check the time unit, "
            "or use shorter slots"
        )
    gaps, sizes = np.diff(trace.arrivals), trace.sizes
    usual = ~are_pauses(gaps, int(sizes.max()))
    kept = gaps[usual]
    return Fit(
        link=link_like(trace),
        gap_variability=float(kept.std() / kept.mean()),
        gap_correlation=_correlation(kept[:-1], kept[1:]),
        size_correlation=_correlation(sizes[:-1], sizes[1:]),
        size_gap_correlation=_correlation(sizes[:-1][usual], kept),
        pauses=tuple(gaps[~usual].tolist()),
    )


def _correlation(first: Array, second: Array) -> float:
    varies = len(first) > 1 and np.ptp(first) > 0 and np.ptp(second) > 0
    return float(np.corrcoef(first, second)[0, 1]) if varies else math.nan
