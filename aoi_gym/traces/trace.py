"""A trace on a link whose rate varies."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from aoi_gym.simulation.arrivals.timeline import CapacityCurve, Timeline
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.support.arrays import Array


class VaryingTrace(Trace):
    """A trace on a link whose rate varies. Its `sizes` are in bytes, and its first age is 1.

    Args:
        arrivals, sizes, slot_seconds: As for `Trace`.
        carried: The bits that the link can carry before each slot, and before the one after.

    Raises:
        ValueError: `carried` is too short, or falls.
    """

    carried: Array
    rate_varies = True

    def __init__(
        self,
        arrivals: Iterable[int],
        sizes: Iterable[int],
        slot_seconds: float | None,
        carried: Any,
    ) -> None:
        super().__init__(arrivals, sizes, slot_seconds)
        if len(carried) <= self.slots or (np.diff(carried) < 0).any():
            raise ValueError(f"carried must list {self.slots + 1} totals that never fall")
        object.__setattr__(self, "carried", np.array(carried[: self.slots + 1], np.int64))

    @property
    def first_age(self) -> int:
        return 1

    def _slots_as_ticks(self) -> Timeline:
        capacity = CapacityCurve(np.arange(len(self.carried)), 1.0 * self.carried - self.carried[0])
        return Timeline(self.arrivals.copy(), 8 * self.sizes, capacity=capacity)

    def _rounded_part(self, first: int, end: int | None) -> "VaryingTrace":
        arrivals, carried = self.arrivals[first:end], self.carried[self.arrivals[first] :]
        return VaryingTrace(arrivals, self.sizes[first:end], self.slot_seconds, carried)

    def work(self) -> tuple[Array, Array]:
        return 8 * self.sizes, self.carried
