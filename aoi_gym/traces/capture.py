"""A capture: exact times and sizes, before they are cut into slots."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.traces import units
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.trace import Trace, VaryingTrace
from aoi_gym.traces.units import Quantity, floor_times

MOST_VARYING_SLOTS = 10_000_000


@dataclass(frozen=True)
class Capture:
    """Times since the first update and sizes, as whole multiples of an exact unit.

    Attributes:
        ticks, tick_seconds: Each update's time, and the seconds in one tick.
        amounts, amount_bits: Each update's size, and the bits in one unit of that.
        description: What was read, and how.
    """

    ticks: Array = field(repr=False)
    tick_seconds: Fraction
    amounts: Array = field(repr=False)
    amount_bits: Fraction
    description: dict[str, Any]

    @property
    def seconds(self) -> float:
        """From the first update to the last."""
        return float(int(self.ticks[-1]) * self.tick_seconds)

    @property
    def mean_bytes(self) -> float:
        """The mean size of an update."""
        return float(self.amounts.astype(float).mean() * self.amount_bits / 8)

    def to_trace(self, slot: Quantity, rate: Quantity | Capacity) -> Trace:
        """Cut into slots, such as `to_trace("5ms", "500kbit/s")`.

        Args:
            slot: Its length; a number is in seconds.
            rate: The link's; a number is in bit/s. Or what `read_capacity` returned.

        Returns:
            The updates by slot; with a capacity, a `VaryingTrace`.

        Raises:
            LimitError: The slot is too short for these times or sizes.
        """
        seconds = units.parse_duration("slot", slot)
        arrivals = floor_times(self.ticks, self.tick_seconds / seconds)
        if isinstance(rate, Capacity):
            if arrivals[-1] >= MOST_VARYING_SLOTS:
                raise LimitError(
                    f"with a capacity a trace may have {MOST_VARYING_SLOTS:,} slots, got "
                    f"{arrivals[-1] + 1:,}; use longer slots, or --start and --stop"
                )
            sizes = np.maximum(-floor_times(-self.amounts, self.amount_bits / 8), 1)
            carried = rate.bits_before(int(arrivals[-1]) + 1, seconds)
            return VaryingTrace(arrivals, sizes, float(seconds), carried)
        bits = seconds * units.parse_rate("rate", rate)
        sizes = np.maximum(-floor_times(-self.amounts, self.amount_bits / bits), 1)
        return Trace(arrivals, sizes, float(seconds))
