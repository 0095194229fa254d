"""A link whose rate varies."""

import warnings
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.traces.units import floor_times, format_duration

PACKET_BYTES = 1500


@dataclass(frozen=True)
class Deliveries:
    """mahimahi's form: a packet can pass at each of these milliseconds, and the list repeats."""

    milliseconds: Array = field(repr=False)

    @property
    def mean_rate(self) -> Fraction:
        """In bits a second."""
        return Fraction(8000 * PACKET_BYTES * len(self.milliseconds), int(self.milliseconds[-1]))

    def bits_before(self, slots: int, slot: Fraction) -> Array:
        """What it can carry before each of the slots 0 to `slots`."""
        last = -floor_times(-np.arange(slots + 1), 1000 * slot) - 1
        rounds, within = np.divmod(last, self.milliseconds[-1])
        count = rounds * len(self.milliseconds) + np.searchsorted(
            self.milliseconds, within, "right"
        )
        return 8 * PACKET_BYTES * count * (last >= 0)


@dataclass(frozen=True)
class Rates:
    """Each rate holds from its time to the next, and the last for ever."""

    ticks: Array = field(repr=False)
    tick_seconds: Fraction
    amounts: Array = field(repr=False)
    amount_rate: Fraction

    @property
    def mean_rate(self) -> Fraction:
        """In bits a second."""
        carried = int(self._carried()[-1])
        mean = Fraction(carried, int(self.ticks[-1])) if carried else int(self.amounts[-1])
        return mean * self.amount_rate

    def bits_before(self, slots: int, slot: Fraction) -> Array:
        """What it can carry before each of the slots 0 to `slots`, rounded down to whole bits."""
        known = int(self.ticks[-1]) * self.tick_seconds
        if len(self.ticks) > 1 and slots * slot > 1.1 * known:
            warnings.warn(
                f"the capacity's last row is at {format_duration(known)}, and its rate is taken "
                f"to hold until the trace ends at {format_duration(slots * slot)}",
                stacklevel=1,
            )
        per_slot = slot / self.tick_seconds
        edges = np.arange(slots + 1).astype(object) * per_slot.numerator
        row = (
            np.searchsorted(
                self.ticks.astype(np.int64), floor_times(np.arange(slots + 1), per_slot), "right"
            )
            - 1
        )
        since = edges - self.ticks.astype(object)[row] * per_slot.denominator
        carried = (
            self._carried()[row] * per_slot.denominator + self.amounts.astype(object)[row] * since
        )
        return floor_times(carried, self.tick_seconds * self.amount_rate / per_slot.denominator)

    def _carried(self) -> Array:
        stretches = np.diff(self.ticks).astype(object) * self.amounts[:-1].astype(object)
        return np.append(np.zeros(1, object), np.cumsum(stretches))


Capacity = Deliveries | Rates
