"""A capture: exact times and sizes, before they are cut into slots."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.logs.readers import units
from aoi_gym.logs.readers.units import Quantity, floor_times
from aoi_gym.simulation.arrivals.timeline import Timeline
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.plain_data import to_plain
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.trace import VaryingTrace

MOST_VARYING_SLOTS = 10_000_000
_MOST_TICKS = 2**46  # a float then resolves a small part of a tick
_MOST_TICKS_A_SLOT = 10**9


@dataclass(frozen=True)
class Capture:
    """Times since the first update and sizes, as whole multiples of an exact unit.

    Attributes:
        ticks, tick_seconds: Each update's time, and the seconds in one tick.
        amounts, amount_bits: Each update's size, and the bits in one unit of that.
        description: What was read, and how.
        topics: Each update's, if a column was named for them.
    """

    ticks: Array = field(repr=False)
    tick_seconds: Fraction
    amounts: Array = field(repr=False)
    amount_bits: Fraction
    description: dict[str, Any]
    topics: Array | None = field(default=None, repr=False)

    @property
    def seconds(self) -> float:
        """From the first update to the last."""
        return float(int(self.ticks[-1]) * self.tick_seconds)

    @property
    def mean_bytes(self) -> float:
        """The mean size of an update."""
        return float(self.amounts.astype(float).mean() * self.amount_bits / 8)

    def stored_in_spec(self) -> dict[str, Any]:
        """What `env.spec.to_json()` writes for it."""
        return to_plain(self)

    def to_trace(
        self, slot: Quantity, rate: Quantity | Capacity, *, true_time: bool = False
    ) -> Trace:
        """Cut into slots, such as `to_trace("5ms", "500kbit/s")`.

        Args:
            slot: Its length; a number is in seconds.
            rate: The link's; a number is in bit/s. Or what `read_capacity` returned.
            true_time: Replay the exact times and sizes. Slots are then only the unit of rules,
                goals and results. Otherwise each update takes whole slots, which adds load.

        Returns:
            The updates by slot; with a capacity, a `VaryingTrace`.

        Raises:
            LimitError: The slot is too short for these times or sizes.
        """
        seconds = units.parse_duration("slot", slot)
        if isinstance(rate, Capacity):
            return self._on_varying_link(seconds, rate, true_time)
        return self._on_constant_link(seconds, units.parse_rate("rate", rate), true_time)

    def _on_constant_link(self, slot: Fraction, rate: Fraction, true_time: bool) -> Trace:
        slots_an_amount = self.amount_bits / (slot * rate)
        if not true_time:
            arrivals = floor_times(self.ticks, self.tick_seconds / slot)
            trace = Trace(arrivals, _rounded_up(self.amounts, slots_an_amount), float(slot))
            return trace.from_capture(float(rate), self._added_load(trace.sizes, slots_an_amount))
        longest = float(int(self.amounts.max()) * slots_an_amount)
        ticks, ticks_a_slot = self._in_ticks(slot, longest)
        lengths = np.maximum(floor_times(self.amounts, slots_an_amount * ticks_a_slot), 1)
        exact = Timeline(ticks, lengths, ticks_a_slot)
        trace = Trace(ticks // ticks_a_slot, exact.in_slots(lengths), float(slot))
        return trace.from_capture(float(rate), exact=exact)

    def _on_varying_link(self, slot: Fraction, capacity: Capacity, true_time: bool) -> Trace:
        if true_time:
            ticks, ticks_a_slot = self._in_ticks(slot, 1.0)
            arrivals = ticks // ticks_a_slot
        else:
            arrivals = floor_times(self.ticks, self.tick_seconds / slot)
        if arrivals[-1] >= MOST_VARYING_SLOTS:
            raise LimitError(
                f"with a capacity a trace may have {MOST_VARYING_SLOTS:,} slots, got "
                f"{arrivals[-1] + 1:,}; use longer slots, or --start and --stop"
            )
        sizes = _rounded_up(self.amounts, self.amount_bits / 8)
        carried = capacity.bits_before(int(arrivals[-1]) + 1, slot)
        trace = VaryingTrace(arrivals, sizes, float(slot), carried)
        if true_time:
            curve = capacity.curve(int(ticks[-1]) + 1, slot / ticks_a_slot)
            bits = _rounded_up(self.amounts, self.amount_bits)
            return trace.from_capture(None, exact=Timeline(ticks, bits, ticks_a_slot, curve))
        # An estimate: the slots that the updates would take at the mean rate.
        slots_a_byte = 8 / (slot * capacity.mean_rate)
        taken = np.ceil(trace.sizes * float(slots_a_byte))
        return trace.from_capture(
            None, self._added_load(taken, slots_a_byte * self.amount_bits / 8)
        )

    def _added_load(self, slots_taken: Array, slots_an_amount: Fraction) -> float:
        exact = float(self.amounts.sum(dtype=float)) * float(slots_an_amount)
        return float(slots_taken.sum()) / exact - 1 if exact else 0.0

    def _in_ticks(self, slot: Fraction, longest_size: float) -> tuple[Array, int]:
        """Each update's tick, and the ticks in a slot. Updates of one instant follow each other."""
        slots = self.seconds / float(slot) + longest_size + 1
        digits = max(math.floor(math.log10(_MOST_TICKS / slots)), 0)
        ticks_a_slot = min(10**digits, _MOST_TICKS_A_SLOT)
        ticks = floor_times(self.ticks, self.tick_seconds / slot * ticks_a_slot)
        position = np.arange(len(ticks))
        return np.maximum.accumulate(ticks - position) + position, ticks_a_slot


def _rounded_up(amounts: Array, factor: Fraction) -> Array:
    return np.maximum(-floor_times(-amounts, factor), 1)
