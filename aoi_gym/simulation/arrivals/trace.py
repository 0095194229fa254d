"""A trace: updates placed in slots."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.simulation.arrivals.timeline import Timeline
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

MAX_SLOTS = 2**52


@dataclass(frozen=True, init=False, eq=False)
class Trace:
    """Updates by slot. The first is moved to slot 0, and of several in a slot the last wins.

    Args:
        arrivals: The slot of each update, in order.
        sizes: The slots that each takes to send.
        slot_seconds: The length of a slot, if known.

    Attributes:
        superseded: How many updates were dropped for a later one in the same slot.
        rate: The link's, in bit/s, if the trace is from a capture and that is constant.
        added_load: The share by which cutting a capture into these slots changed its load.

    Raises:
        ValueError: The lists differ in length, arrivals fall, or a value is not whole or in range.
    """

    arrivals: Array
    sizes: Array
    slot_seconds: float | None
    superseded: int
    rate: float | None = field(default=None, repr=False)
    added_load: float = field(default=0.0, repr=False)
    _exact: Timeline | None = field(default=None, repr=False)
    rate_varies: ClassVar[bool] = False

    def __init__(
        self, arrivals: Iterable[int], sizes: Iterable[int], slot_seconds: float | None = None
    ) -> None:
        slots, sizes = (
            _whole("arrivals", arrivals, 0, MAX_SLOTS),
            _whole("sizes", sizes, 1, AGE_LIMIT),
        )
        if len(slots) != len(sizes):
            raise ValueError(
                f"got {len(slots)} arrivals and {len(sizes)} sizes; give one size each"
            )
        if (falls := np.diff(slots) < 0).any():
            at = falls.argmax()
            raise ValueError(
                f"arrivals must not fall, but {slots[at + 1]} follows {slots[at]}; sort them"
            )
        wins = np.append(np.diff(slots) > 0, True)
        for name, values in (("arrivals", slots[wins] - slots[0]), ("sizes", sizes[wins])):
            values.flags.writeable = False
            object.__setattr__(self, name, values)
        object.__setattr__(self, "slot_seconds", slot_seconds)
        object.__setattr__(self, "superseded", int((~wins).sum()))

    @property
    def slots(self) -> int:
        """From the first arrival's slot to the last's, inclusive."""
        return int(self.arrivals[-1]) + 1

    @property
    def first_age(self) -> int:
        """The age at which a replay begins."""
        return int(self.sizes.min())

    @property
    def in_true_time(self) -> bool:
        """Whether replays use the capture's exact times and sizes, and not the rounded ones."""
        return self._exact is not None

    @property
    def timeline(self) -> Timeline:
        """What a replay plays."""
        return self._exact or self._slots_as_ticks()

    def _slots_as_ticks(self) -> Timeline:
        return Timeline(self.arrivals.copy(), self.sizes.copy())

    def from_capture(
        self, rate: float | None, added_load: float = 0.0, exact: Timeline | None = None
    ) -> "Trace":
        """A copy that knows the link's rate, and what rounding changed or the `exact` updates."""
        trace = copy.copy(self)
        vars(trace).update(rate=rate, added_load=added_load, _exact=exact)
        return trace

    def part(self, first: int, end: int | None) -> "Trace":
        """The updates from position `first` up to `end`."""
        exact = self._exact
        if exact is not None:
            slots = self.arrivals[first:end]
            edges = np.array([slots[0], slots[-1] + 1]) * exact.ticks_a_slot
            exact = exact.part(*np.searchsorted(exact.arrivals, edges))
        return self._rounded_part(first, end).from_capture(self.rate, self.added_load, exact)

    def _rounded_part(self, first: int, end: int | None) -> "Trace":
        return Trace(self.arrivals[first:end], self.sizes[first:end], self.slot_seconds)

    def halves(self) -> tuple["Trace", "Trace"]:
        """The first and the second half of the updates."""
        return self.part(0, len(self) // 2), self.part(len(self) // 2, None)

    def work(self) -> tuple[Array, Array]:
        """What each update needs, and what the link has carried before each slot in that unit.

        The second is empty here: the unit is a slot.
        """
        return self.sizes.copy(), np.empty(0, np.int64)

    def as_keywords(self) -> dict[str, Any]:
        """Plain data, from which `Trace(**keywords)` makes the same updates."""
        lists = {"arrivals": self.arrivals.tolist(), "sizes": self.sizes.tolist()}
        return lists | {"slot_seconds": self.slot_seconds}

    def __len__(self) -> int:
        return len(self.arrivals)


def _whole(name: str, values: Iterable[int], least: int, most: int) -> Array:
    array = np.asarray(values if isinstance(values, np.ndarray) else list(values))
    if array.ndim != 1 or len(array) == 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a list of at least one whole number, got {array!r}")
    if not (valid := (array >= least) & (array == np.floor(array))).all():
        raise ValueError(
            f"{name} must be whole numbers of at least {least}, got {array[~valid][0]}"
        )
    if array.max() > most:
        raise LimitError(
            f"{name} may be at most {most:,} slots, got {array.max()}; use longer slots"
        )
    return array.astype(np.int64)


def require_trace(trace: object, may_vary: bool = False) -> Trace:
    if isinstance(trace, Trace) and trace.rate_varies and not may_vary:
        raise TypeError(
            "on a varying link an update's time is not known, so it has no fit and takes no "
            "policy; traces.analyse(trace) compares the senders that apply"
        )
    if not isinstance(trace, Trace):
        raise TypeError(
            f"trace must be an aoi_gym.traces.Trace, got {trace!r}; "
            "make one with read_capture(path).to_trace(slot='5ms', rate='500kbit/s')"
        )
    return trace
