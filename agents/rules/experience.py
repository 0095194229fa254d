"""All that has been played, as each distinct slot with its count."""

from typing import NamedTuple

import numpy as np

from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.row_index import RowIndex


class Slots(NamedTuple):
    """Each has a row for each slot. `masks` is [slot, action]: whether that was allowed."""

    states: Array
    actions: Array
    following: Array
    costs: Array
    masks: Array

    def chosen(self, rows: Array | slice) -> "Slots":
        return Slots(*(each[rows] for each in self))

    @staticmethod
    def joined(steps: list["Slots"]) -> "Slots":
        return Slots(*map(np.concatenate, zip(*steps, strict=True)))

    @staticmethod
    def as_tensors(steps: list["Slots"]) -> dict[str, Array]:
        joined = Slots.joined(steps)._asdict() if steps else {}
        return {f"latest.{name}": cells for name, cells in joined.items()}

    @staticmethod
    def from_tensors(tensors: dict[str, Array], copies: int) -> list["Slots"]:
        if "latest.costs" not in tensors:
            return []
        joined = Slots(*(tensors[f"latest.{name}"] for name in Slots._fields))
        return [joined.chosen(slice(at, at + copies)) for at in range(0, len(joined.costs), copies)]


class Experience:
    """
    Attributes:
        start: The first state.
    """

    def __init__(self, start: Array, action_count: int) -> None:
        self.start, self.field_count, self.action_count = start, len(start), action_count
        self._slots, self._masks = RowIndex(2 * len(start) + 2), RowIndex(action_count)
        self._sums = np.zeros((0, 3))  # of 1, the cost and its square

    def add(self, slots: Slots) -> None:
        masks = self._masks.add(slots.masks)
        numbers = self._slots.add(np.column_stack((*slots[:3], masks)))
        self._sums = with_room(self._sums, self._slots.count)
        for power in range(3):
            np.add.at(self._sums[:, power], numbers, slots.costs**power)

    @property
    def known(self) -> Array:
        """[number, distinct slot]: the fields, the action and the next fields."""
        return np.ascontiguousarray(self._slots.rows[: self._slots.count, :-1].T)

    @property
    def sums(self) -> Array:
        """[distinct slot]: its count, and the sums of its costs and of their squares."""
        return self._sums[: self._slots.count]

    @property
    def masks(self) -> Array:
        """[distinct slot, action]."""
        return self._masks.rows[self._slots.rows[: self._slots.count, -1]] > 0

    def tensors(self, prefix: str) -> dict[str, Array]:
        return {
            f"{prefix}start": self.start,
            f"{prefix}slots": self._slots.rows[: self._slots.count],
            f"{prefix}masks": self._masks.rows[: self._masks.count],
            f"{prefix}sums": self.sums,
        }

    @classmethod
    def restored(cls, tensors: dict[str, Array], prefix: str) -> "Experience":
        start, slots, masks, sums = (
            tensors[prefix + n] for n in ("start", "slots", "masks", "sums")
        )
        experience = cls(start, masks.shape[1])
        experience._slots.add(slots)
        experience._masks.add(masks)
        experience._sums = sums.copy()
        return experience
