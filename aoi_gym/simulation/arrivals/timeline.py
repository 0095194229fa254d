"""What a replay plays: the updates on a clock of *ticks*.

A trace in slots has one tick a slot. A trace in true time has so many that nothing is rounded
noticeably, and its slots remain only as the unit of rules, penalties and results.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, int64

_NEVER = 2**62


class CapacityCurve(NamedTuple):
    """The bits that a link has carried by each of some ticks, with straight lines between.

    The curve repeats after its last tick. A replay's tick 0 is the curve's tick `origin`.
    """

    ticks: Array
    bits: Array
    origin: int = 0


CONSTANT_RATE = CapacityCurve(np.empty(0, np.int64), np.empty(0))


class Timeline(NamedTuple):
    """An update's amount is the ticks that it takes; or its bits, if there is a capacity curve."""

    arrivals: Array
    amounts: Array
    ticks_a_slot: int = 1
    capacity: CapacityCurve = CONSTANT_RATE

    @property
    def ticks(self) -> int:
        """From the first arrival's tick to the last's, inclusive."""
        return int(self.arrivals[-1]) + 1

    @property
    def first_age(self) -> int:
        return 1 if len(self.capacity.ticks) else int(self.amounts.min())

    def in_slots(self, ticks: Array) -> Array:
        """Lengths, rounded to the nearest whole number of slots above 0."""
        return np.maximum((ticks + self.ticks_a_slot // 2) // self.ticks_a_slot, 1)

    def part(self, first: int, end: int | None) -> "Timeline":
        """The updates from position `first` up to `end`."""
        start = int(self.arrivals[first])
        return self._replace(
            arrivals=self.arrivals[first:end] - start,
            amounts=self.amounts[first:end],
            capacity=self.capacity._replace(origin=self.capacity.origin + start),
        )


@inlined
def _first_at_least(values: Array, wanted: float) -> int:
    """Of rising values whose last is at least `wanted`. The first of them is left out."""
    low, high = 0, len(values) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if values[middle] >= wanted:
            high = middle
        else:
            low = middle
    return high


@inlined
def carried_before(capacity: CapacityCurve, tick: int) -> float:
    """A running total, in the unit of the amounts."""
    ticks, bits, origin = capacity
    if len(ticks) == 0:
        return float(tick)
    laps, within = divmod(tick + origin, ticks[-1])
    after = _first_at_least(ticks, float(within))
    share = (within - ticks[after - 1]) / (ticks[after] - ticks[after - 1])
    return laps * bits[-1] + bits[after - 1] + share * (bits[after] - bits[after - 1])


@inlined
def end_of(capacity: CapacityCurve, start: int, amount: int) -> int:
    """The first tick at which the link is free again, if it begins an update at `start`."""
    ticks, bits, origin = capacity
    if len(ticks) == 0:
        return start + amount
    total = carried_before(capacity, start) + amount
    if total * ticks[-1] >= _NEVER * bits[-1]:
        return _NEVER
    laps = math.ceil(total / bits[-1]) - 1
    within = total - laps * bits[-1]
    after = _first_at_least(bits, within)
    share = (within - bits[after - 1]) / max(bits[after] - bits[after - 1], 1e-300)
    # Rounding errors must not turn an exact fit into one tick too many.
    further = max(math.ceil(share * (ticks[after] - ticks[after - 1]) - 0.25), 1)
    return max(int64(laps * ticks[-1] + ticks[after - 1] + further - origin), start + 1)
