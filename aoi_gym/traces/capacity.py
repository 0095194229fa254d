"""A link whose rate varies."""

import warnings
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.logs.readers.units import floor_times, format_duration
from aoi_gym.simulation.arrivals.timeline import CapacityCurve
from aoi_gym.support.arrays import Array

PACKET_BYTES = 1500
_PASSING_SECONDS = Fraction(1, 100_000)  # in true time, how long mahimahi's packet takes to pass
_MOSTLY_UNUSED = 10  # a table so many times as long as the trace may have another time unit


@dataclass(frozen=True)
class Deliveries:
    """mahimahi's form: a packet can pass at each of these milliseconds, and the list repeats."""

    milliseconds: Array = field(repr=False)
    description: dict[str, Any] = field(default_factory=dict, compare=False)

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

    def curve(self, ticks: int, tick: Fraction) -> CapacityCurve:
        """For a replay of so many ticks, each `tick` seconds long."""
        period = int(self.milliseconds[-1])
        # The list's last instant is also the first of its next lap.
        instants, packets = np.unique(self.milliseconds % period, return_counts=True)
        needed = min(period, int(1000 * ticks * tick) + 2)
        instants, packets = instants[instants < needed], packets[instants < needed]
        begins = floor_times(np.append(instants, needed), 1 / (1000 * tick))
        passing = max(int(_PASSING_SECONDS / tick), 1)
        edges = np.column_stack((begins[:-1], begins[:-1] + passing)).ravel()
        bits = np.repeat(8.0 * PACKET_BYTES * np.append(0, np.cumsum(packets)), 2)
        edges, first = np.unique(np.concatenate(([0], edges, begins[-1:])), return_index=True)
        return CapacityCurve(edges, bits[first])


@dataclass(frozen=True)
class Rates:
    """Each rate holds from its time to the next, and the last for ever."""

    ticks: Array = field(repr=False)
    tick_seconds: Fraction
    amounts: Array = field(repr=False)
    amount_rate: Fraction
    description: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def mean_rate(self) -> Fraction:
        """In bits a second."""
        carried = int(self._carried()[-1])
        mean = Fraction(carried, int(self.ticks[-1])) if carried else int(self.amounts[-1])
        return mean * self.amount_rate

    def bits_before(self, slots: int, slot: Fraction) -> Array:
        """What it can carry before each of the slots 0 to `slots`, rounded down to whole bits."""
        self._compare_lengths(slots * slot)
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

    def curve(self, ticks: int, tick: Fraction) -> CapacityCurve:
        """For a replay of so many ticks, each `tick` seconds long."""
        rows = int((self.ticks * float(self.tick_seconds / tick) < ticks).sum())
        edges = np.append(floor_times(self.ticks[:rows], self.tick_seconds / tick), ticks + 1)
        a_tick = self.amounts[:rows].astype(float) * float(self.amount_rate * tick)
        bits = np.append(0.0, np.cumsum(np.diff(edges) * a_tick))
        edges, first = np.unique(edges, return_index=True)
        return CapacityCurve(edges, bits[first])

    def _compare_lengths(self, trace_seconds: Fraction) -> None:
        known = int(self.ticks[-1]) * self.tick_seconds
        if len(self.ticks) > 1 and trace_seconds > 1.1 * known:
            warnings.warn(
                f"the capacity's last row is at {format_duration(known)}, and its rate is taken "
                f"to hold until the trace ends at {format_duration(trace_seconds)}",
                stacklevel=1,
            )
        unit_assumed = self.description.get("time_column", {}).get("unit_from") == "assumed"
        if unit_assumed and known > _MOSTLY_UNUSED * trace_seconds:
            warnings.warn(
                "the capacity's times have no unit. Read as seconds they span "
                f"{format_duration(known)}, far longer than the trace; give --capacity-time-unit "
                "ms, or s to confirm",
                stacklevel=1,
            )

    def _carried(self) -> Array:
        stretches = np.diff(self.ticks).astype(object) * self.amounts[:-1].astype(object)
        return np.append(np.zeros(1, object), np.cumsum(stretches))


Capacity = Deliveries | Rates
