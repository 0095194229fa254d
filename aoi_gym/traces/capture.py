"""A capture: exact times and sizes, before they are cut into slots."""

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.traces import units
from aoi_gym.traces.trace import MAX_SLOTS, Trace
from aoi_gym.traces.units import Quantity


@dataclass(frozen=True)
class Capture:
    """Times since the first update and sizes, as whole multiples of an exact unit.

    Attributes:
        description: What was read, and how.
    """

    ticks: Array = field(repr=False)
    tick_seconds: Fraction
    amounts: Array = field(repr=False)
    amount_bits: Fraction
    description: dict[str, Any]

    def to_trace(self, slot: Quantity, rate: Quantity) -> Trace:
        """Cut into slots, such as `to_trace("5ms", "500kbit/s")`. Numbers are seconds and bit/s."""
        seconds = units.parse_duration("slot", slot)
        bits = seconds * units.parse_rate("rate", rate)
        arrivals = _floor_times(self.ticks, self.tick_seconds / seconds)
        sizes = np.maximum(-_floor_times(-self.amounts, self.amount_bits / bits), 1)
        return Trace(arrivals, sizes, float(seconds))


def _floor_times(values: Array, factor: Fraction) -> Array:
    largest = int(np.abs(values).max())
    if largest * factor > MAX_SLOTS:
        raise LimitError(f"that gives {float(largest * factor):.3g} slots; use longer slots")
    if max(largest, 1) * factor.numerator >= 2**63 or factor.denominator >= 2**63:
        values = values.astype(object)
    return (values * factor.numerator // factor.denominator).astype(np.int64)
