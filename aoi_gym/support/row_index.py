"""`RowIndex`: numbers the distinct rows of integers that it is shown, in a compiled hash table."""

import numpy as np

from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.compiled import in_place, inlined

ABSENT = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_FIRST_ROOM = 256


class RowIndex:
    """The numbers count up from 0, in the order in which the rows were first shown.

    Attributes:
        rows: By number. Only the first `count` are filled.
        cells: The hash table of those numbers. At least half of it is free.
    """

    def __init__(self, width: int) -> None:
        self.rows, self.count = np.empty((_FIRST_ROOM, width), np.int64), 0
        self.cells = np.full(2 * _FIRST_ROOM, ABSENT, np.int32)

    @classmethod
    def of(cls, rows: Array) -> "RowIndex":
        index = cls(rows.shape[1])
        index.add(rows)
        return index

    def add(self, rows: Array) -> Array:
        """The number of each, which is new if the row is."""
        self.reserve(self.count + len(rows))
        numbers = np.empty(len(rows), np.int32)
        self.count = _number(self.cells, self.rows, self.count, _plain(rows), numbers, True)
        return numbers

    def find(self, rows: Array) -> Array:
        """The number of each, or ABSENT."""
        numbers = np.empty(len(rows), np.int32)
        _number(self.cells, self.rows, self.count, _plain(rows), numbers, False)
        return numbers

    def reserve(self, count: int) -> None:
        if count <= len(self.rows):
            return
        known, room = self.rows[: self.count], 1 << (count - 1).bit_length()
        self.rows = with_room(self.rows[:0], room)
        self.cells, self.count = np.full(2 * room, ABSENT, np.int32), 0
        self.add(known)


def _plain(rows: Array) -> Array:
    """Any other layout would be compiled anew."""
    plain = np.ascontiguousarray(rows, np.int64)
    return plain if plain.flags.writeable else plain.copy()


@inlined
def cell_of(cells: Array, known: Array, rows: Array, place: int) -> int:
    """The cell that has the number of `rows[place]`, or the free one where that belongs."""
    mixed = np.uint64(0)
    for column in range(rows.shape[1]):
        mixed = (mixed + np.uint64(rows[place, column])) * _MIXER
        mixed ^= mixed >> _HALF
    cell = np.int64(mixed * _MIXER >> _HALF) & (len(cells) - 1)
    while cells[cell] != ABSENT:
        is_same = True
        for column in range(rows.shape[1]):
            is_same &= known[cells[cell], column] == rows[place, column]
        if is_same:
            break
        cell = (cell + 1) & (len(cells) - 1)
    return cell  # type: ignore[return-value]


@in_place
def _number(cells: Array, known: Array, count: int, rows: Array, numbers: Array, adds: bool) -> int:
    for place in range(len(rows)):
        cell = cell_of(cells, known, rows, place)
        if adds and cells[cell] == ABSENT:
            for column in range(rows.shape[1]):
                known[count, column] = rows[place, column]
            cells[cell] = count
            count += 1
        numbers[place] = cells[cell]
    return count
