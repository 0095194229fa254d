"""The form of every optimal policy: switch up to some age, skip after it."""

import math
from functools import cached_property

import numpy as np

from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.base import Policy, vetted
from aoi_gym.policies.layout import decision_cells, rows_before
from aoi_gym.support.arrays import Array

Thresholds = list[int] | dict[tuple[int, int, int], float]
_STRIDE = 2 * AGE_LIMIT


class ThresholdPolicy(Policy):
    """Switches while the age is at most a threshold for (remaining, size, arrival).

    A size that the link does not have falls back to shortest remaining.

    Attributes:
        link: The link that the rule was made for.
        last_switch: The thresholds, numbered as in `policies.layout`. 0 is never, 2^24 always.
        exceptions: Rows of (remaining, size, arrival, first age, last age): ages below the
            threshold that skip all the same. With `gaps` the optimum often has some.
    """

    def __init__(self, link: Link, last_switch: Array, exceptions: Array | None = None) -> None:
        self.link = link
        self.last_switch = last_switch
        self.exceptions = np.empty((0, 5), np.int64)
        if exceptions is not None and len(exceptions):
            self.exceptions = exceptions[np.lexsort(exceptions.T[[3, 2, 0, 1]])]

    @vetted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        age = np.minimum(age, AGE_LIMIT)
        cell, covered = self._cells(remaining, size, arrival)
        switch = age <= self.last_switch.ravel()[cell]
        if len(self.exceptions):
            edges_passed = np.searchsorted(self._exception_edges, cell * _STRIDE + age, "right")
            switch &= edges_passed % 2 == 0
        return np.where(covered, switch, (remaining == 0) | (arrival <= remaining))

    def covers(self, remaining: Array, size: Array, arrival: Array) -> Array:
        """Whether the table decides these states, and not the fallback."""
        return self._cells(remaining, size, arrival)[1] | (remaining == 0)

    @vetted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        cell, covered = self._cells(remaining, size, arrival)
        last = self.last_switch.ravel()[cell].astype(np.int64)
        where = np.flatnonzero(covered & (last > 0) & (last < AGE_LIMIT))
        edges = self._exception_edges
        first, end = (np.searchsorted(edges, (cell + offset) * _STRIDE) for offset in (0, 1))
        counts = (end - first) * covered
        excepted = np.repeat(np.arange(len(cell)), counts)
        own = np.arange(len(excepted)) + (first - np.cumsum(counts) + counts)[excepted]
        return np.append(where, excepted), np.append(last[where] + 1, edges[own] % _STRIDE)

    def rows(self) -> Array:
        """(remaining, size, arrival, last switching age) for every decision on a busy link."""
        cell, *state = decision_cells(self._sizes)
        table = np.column_stack((*state, self.last_switch.ravel()[cell]))
        return table[table[:, 0] > 0]

    @property
    def thresholds(self) -> Thresholds:
        """The rule as the paper states it.

        On the paper's link with one size, the list τ: an update begun in slot i of the epoch is
        dropped for one that arrives by slot τ[i - 1]. Otherwise the last switching age of each
        (remaining, size, arrival), with 0 for never and inf for always.
        """
        link = self.link
        if len(link.sizes) > 1 or link.gaps is not None or link.loss:
            return {
                (remaining, size, arrival): math.inf if last == AGE_LIMIT else last
                for remaining, size, arrival, last in self.rows().tolist()
            }
        remaining, size, _, last = self.rows().T
        elapsed = size - remaining
        last_start = last - elapsed - size + 1
        tau = np.zeros(last_start.max(initial=0), np.int64)
        for slots, count in zip(elapsed[::-1], np.maximum(last_start[::-1], 0), strict=True):
            tau[:count] = np.arange(1, count + 1) + slots
        return tau.tolist()

    @cached_property
    def _sizes(self) -> Array:
        return self.link.sizes.support

    @cached_property
    def _exception_edges(self) -> Array:
        """Where each exception begins and ends, on one rising axis of cell and age."""
        base = self._cells(*self.exceptions.T[:3])[0] * _STRIDE
        return (base[:, None] + self.exceptions[:, 3:] + (0, 1)).ravel()

    def _cells(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        sizes = self._sizes
        block = np.minimum(np.searchsorted(sizes, size), len(sizes) - 1)
        column = np.minimum(np.searchsorted(sizes, arrival), len(sizes) - 1)
        covered = (sizes[block] == size) & (sizes[column] == arrival)
        covered &= (remaining > 0) & (remaining < size)
        cell = (rows_before(sizes)[block] + remaining) * len(sizes) + column
        return np.where(covered, cell, 0), covered

    def __repr__(self) -> str:
        return f"<ThresholdPolicy for {self.link}>"
