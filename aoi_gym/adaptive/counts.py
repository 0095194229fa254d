"""What a sender has seen, and the link that this suggests."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.arrivals.frequencies import PAUSE_FACTOR
from aoi_gym.support.arrays import Array

_FORGOTTEN = 0.01  # a count that has faded below this is dropped
_FEWEST_GAPS = 3


class Counts:
    """Each is a map from a number of slots to how often it was seen.

    Attributes:
        gaps: Between arrivals.
        sizes: Of arrivals, or with hidden sizes of finished updates.
        outlasted: With hidden sizes, the slots after which updates were dropped unfinished.
        fates: Finished updates: at 1 those delivered, and at 0 those lost.
    """

    NAMES = ("gaps", "sizes", "outlasted", "fates")

    def __init__(self, stored: Mapping[str, Array] | None = None) -> None:
        self.gaps, self.sizes, self.outlasted, self.fates = (
            defaultdict(float, {int(k): n for k, n in stored[name].tolist()} if stored else {})
            for name in self.NAMES
        )

    def as_arrays(self) -> dict[str, Array]:
        """Rows of (slots, count), for `Counts(stored)`."""
        return {name: _table(getattr(self, name)) for name in self.NAMES}

    def fade(self, factor: float) -> None:
        for counts in (self.gaps, self.sizes, self.outlasted, self.fates):
            kept = {key: n * factor for key, n in counts.items() if n * factor >= _FORGOTTEN}
            counts.clear()
            counts.update(kept)

    def link(self, kind: Mapping[str, Any]) -> Link | None:
        """None while too little has been seen. `kind` has the keywords of the sender and goal."""
        if sum(self.gaps.values()) < _FEWEST_GAPS or not self.sizes:
            return None
        sizes = kaplan_meier(self.sizes, self.outlasted)
        gaps, counts = _without_pauses(_table(self.gaps), max(sizes)).T
        arrivals: dict[str, Any] = {"p": min(counts.sum() / (counts @ gaps), 1.0)}
        if not look_memoryless(gaps, counts):
            arrivals = {"gaps": dict(zip(gaps.tolist(), counts / counts.sum(), strict=True))}
        # Half a success more keeps the first losses from making a link seem dead.
        loss = self.fates.get(0, 0.0) / (sum(self.fates.values()) + 0.5)
        return Link(**arrivals, sizes=sizes, loss=loss, **kind)


def _table(counts: Mapping[int, float]) -> Array:
    return np.array(sorted(counts.items()), float).reshape(-1, 2)


def _without_pauses(gaps: Array, longest_size: int) -> Array:
    """One outage would otherwise dictate the rule."""
    usual = np.quantile(gaps[:, 0], 0.99, weights=gaps[:, 1], method="inverted_cdf")
    return gaps[gaps[:, 0] <= PAUSE_FACTOR * max(usual, longest_size)]


def look_memoryless(gaps: Array, counts: Array) -> bool:
    """Whether one chance of an arrival describes the gaps more briefly than their histogram.

    The histogram pays for naming each of its values, and half a logarithm for each frequency.
    """
    total = counts.sum()
    if total == 0 or (p := total / (counts @ gaps)) >= 1:
        return True
    geometric = math.log(p) + (gaps - 1) * math.log1p(-p)
    named = np.minimum(counts, 1)
    histogram = counts @ np.log(counts / total) + named @ (geometric - math.log(total) / 2)
    return bool(counts @ geometric >= histogram)


def kaplan_meier(finished: Mapping[int, float], outlasted: Mapping[int, float]) -> dict[int, float]:
    """The chance of each size, where some updates are only known to outlast a number of slots.

    What outlasted every finished update is taken to be twice as long as it was seen to be.
    """
    chances, unfinished, at_risk = {}, 1.0, {}
    later = 0.0
    for slots in sorted({*finished, *outlasted}, reverse=True):
        later = at_risk[slots] = later + finished.get(slots, 0.0) + outlasted.get(slots, 0.0)
    for slots in sorted(finished):
        chances[slots] = unfinished * (finished[slots] / at_risk[slots])
        unfinished -= chances[slots]
    if unfinished > 1e-12:
        chances[2 * max(at_risk)] = unfinished
    return chances
