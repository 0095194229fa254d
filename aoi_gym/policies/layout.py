"""The numbering of link states that all tables share.

Row 0 is the idle link. Each size then has one row for each `remaining` from 1 to the size, so a
slot of service moves one row down. The row with remaining == size is an update just begun, which
no arrival ever meets. Columns are the arrival's size.
"""

import numpy as np

from aoi_gym.support.arrays import Array

MAX_CELLS = 20_000_000


def cell_count(sizes: Array) -> int:
    return (1 + int(sizes.sum())) * len(sizes)


def rows_before(sizes: Array) -> Array:
    """The row of (remaining, sizes[k]) is rows_before(sizes)[k] + remaining."""
    return np.cumsum(sizes) - sizes


def row_states(sizes: Array) -> tuple[Array, Array]:
    """The `remaining` and `size` of every row."""
    size = np.concatenate(([0], np.repeat(sizes, sizes)))
    first = np.concatenate(([0], np.repeat(rows_before(sizes), sizes)))
    return np.arange(len(size)) - first, size


def decision_cells(sizes: Array) -> tuple[Array, Array, Array, Array]:
    """Every cell that holds a decision, as (flat index, remaining, size, arrival)."""
    remaining, size = row_states(sizes)
    cell = np.flatnonzero(np.repeat((remaining < size) | (size == 0), len(sizes)))
    row, column = np.divmod(cell, len(sizes))
    return cell, remaining[row], size[row], sizes[column]
