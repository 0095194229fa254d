"""The link that has a trace's own gaps and sizes."""

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.support.arrays import Array

PAUSE_FACTOR = 20


def are_pauses(gaps: Array, longest_size: float) -> Array:
    return gaps > PAUSE_FACTOR * max(np.quantile(gaps, 0.99, method="lower"), longest_size)


def link_like(trace: Trace) -> Link:
    """Pauses are left out, since one outage would otherwise dictate the rule."""
    gaps = np.diff(trace.arrivals) if len(trace) > 1 else np.ones(1, np.int64)
    usual = gaps[~are_pauses(gaps, int(trace.sizes.max()))]
    return Link(gaps=_frequencies(usual), sizes=_frequencies(trace.sizes))


def _frequencies(values: Array) -> dict[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), (counts / len(values)).tolist(), strict=True))
