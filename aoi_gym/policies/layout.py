"""The numbering of link states that all tables share.

Row 0 is the idle link. Each `size` then has a block with one row for each `remaining` from 1 up,
so a slot of service moves one row down. A block's top row is an update just begun, which no
arrival ever meets. Columns are the size that an arrival shows.

Without a buffer the blocks are the sizes. With one, `size` includes the wait, so there is a block
for every number from the smallest size up to one below twice the largest.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.support.arrays import Array

MAX_CELLS = 20_000_000


class Layout(NamedTuple):
    arrivals: Array
    buffer: bool
    least_age: int

    @classmethod
    def of(cls, link: Link) -> "Layout":
        arrivals = np.array([link.max_size]) if link.hidden else link.sizes.support
        return cls(arrivals, link.buffer, link.min_size)

    @property
    def row_count(self) -> int:
        """It allocates nothing, so that a limit can be checked first."""
        sizes = self.arrivals.tolist()
        if not self.buffer:
            return 1 + sum(sizes)
        ends = [*sizes[1:], 2 * sizes[-1]]
        return 1 + sum(size * (end - size) for size, end in zip(sizes, ends, strict=True))

    @property
    def cell_count(self) -> int:
        return self.row_count * len(self.arrivals)

    @property
    def largest_size(self) -> int:
        largest = int(self.arrivals[-1])
        return 2 * largest - 1 if self.buffer else largest

    def blocks(self) -> tuple[Array, Array]:
        """Each block's `size`, and its number of rows."""
        if not self.buffer:
            return self.arrivals, self.arrivals
        sizes = np.arange(self.arrivals[0], 2 * self.arrivals[-1])
        return sizes, self.arrivals[np.searchsorted(self.arrivals, sizes, "right") - 1]

    def row_states(self) -> tuple[Array, Array]:
        """The `remaining` and `size` of every row."""
        sizes, heights = self.blocks()
        size = np.concatenate(([0], np.repeat(sizes, heights)))
        first = np.concatenate(([0], np.repeat(rows_before(heights), heights)))
        return np.arange(len(size)) - first, size

    def decision_cells(self) -> tuple[Array, Array, Array, Array]:
        """Every cell that holds a decision, as (flat index, remaining, size, arrival)."""
        remaining, size = self.row_states()
        decides = np.ones(len(size), bool)
        decides[np.cumsum(self.blocks()[1])] = False
        cell = np.flatnonzero(np.repeat(decides, len(self.arrivals)))
        row, column = np.divmod(cell, len(self.arrivals))
        return cell, remaining[row], size[row], self.arrivals[column]

    def cells(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        """The flat index of each state, and whether it has one."""
        (sizes, heights), arrivals = self.blocks(), self.arrivals
        block = np.minimum(np.searchsorted(sizes, size), len(sizes) - 1)
        column = np.minimum(np.searchsorted(arrivals, arrival), len(arrivals) - 1)
        busy = (sizes[block] == size) & (remaining > 0) & (remaining < heights[block])
        covered = (busy | (remaining == 0)) & (arrivals[column] == arrival)
        row = np.where(busy, rows_before(heights)[block] + remaining, 0)
        return row * len(arrivals) + column, covered

    def shows(self, remaining: int, size: int) -> bool:
        """Whether an observation can have these two."""
        begun = self.arrivals[self.arrivals <= size]
        if remaining == 0 or len(begun) == 0:
            return remaining == size == 0
        exists = size < 2 * self.arrivals[-1] if self.buffer else size == begun[-1]
        return bool(exists and remaining < begun[-1])

    def youngest(self, remaining: Array, size: Array) -> Array:
        """No age below this goes with that state."""
        if self.buffer:
            return np.maximum(self.least_age, size - remaining + 1)
        return self.least_age + size - remaining


def rows_before(heights: Array) -> Array:
    """The row of `remaining` in block k is rows_before(heights)[k] + remaining."""
    return np.cumsum(heights) - heights
