"""The form of every optimal policy: switch up to some age, with ranges of exceptions below it."""

import math
from functools import cached_property

import numpy as np

from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.base import Policy, trusted
from aoi_gym.policies.layout import Layout
from aoi_gym.support.arrays import Array

Thresholds = list[int] | dict[tuple[int, int, int], float]
_STRIDE = 2 * AGE_LIMIT
_NO_EXCEPTIONS, _NO_CHANCES = np.empty((0, 5), np.int64), np.empty(0)


class ThresholdPolicy(Policy):
    """Switches while the age is at most a threshold for (remaining, size, arrival).

    A size that the link does not have falls back to shortest remaining. Each argument is
    also an attribute.

    Args:
        link: The link that the rule was made for.
        last_switch: The thresholds, numbered as in `policies.layout`. 0 is never, 2^24 always.
        exceptions: Rows of (remaining, size, arrival, first age, last age): ages below the
            threshold that skip all the same. A rule that switches from some age on is "always"
            with one exception.
        chances: For each exception, its chance to switch. Only a budget's rule has any above 0.
        may_wait: Whether the table decides on an idle link too. Else that takes every arrival.
    """

    chances, may_wait = _NO_CHANCES, False

    def __init__(
        self,
        link: Link,
        last_switch: Array,
        exceptions: Array | None = None,
        *,
        chances: Array | None = None,
        may_wait: bool = False,
    ) -> None:
        self.link, self.last_switch, self.may_wait = link, last_switch, may_wait
        self.exceptions = _NO_EXCEPTIONS
        if exceptions is not None and len(exceptions):
            order = np.lexsort(exceptions.T[[3, 2, 0, 1]])
            self.exceptions = exceptions[order]
            self.chances = np.zeros(len(order)) if chances is None else chances[order]

    @property
    def randomises(self) -> bool:
        """Whether some state has a chance to switch that is neither 0 nor 1."""
        return bool(self.chances.any())

    @property
    def is_plain(self) -> bool:
        """Whether it is a sure rule for a plain link, which takes every arrival when idle."""
        return self.link.is_plain and not (self.may_wait or self.randomises)

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        age = np.minimum(age, AGE_LIMIT)
        cell, covered = self._cells(remaining, size, arrival)
        switch = age <= self.last_switch.ravel()[cell]
        if len(self.exceptions):
            edges_passed = np.searchsorted(self._exception_edges, cell * _STRIDE + age, "right")
            switch &= edges_passed % 2 == 0
            if self.randomises:
                switch = switch + edges_passed % 2 * self.chances[(edges_passed - 1) // 2]
        return np.where(covered, switch, (remaining == 0) | (arrival <= remaining))

    def covers(self, remaining: Array, size: Array, arrival: Array) -> Array:
        """Whether the table decides these states, and not the fallback."""
        return self._cells(remaining, size, arrival)[1] | ((remaining == 0) & (not self.may_wait))

    @trusted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        cell, covered = self._cells(remaining, size, arrival)
        last = self.last_switch.ravel()[cell].astype(np.int64)
        where = np.flatnonzero(covered & (last > 0) & (last < AGE_LIMIT))
        edges = self._exception_edges
        first, end = (np.searchsorted(edges, (cell + offset) * _STRIDE) for offset in (0, 1))
        counts = (end - first) * covered
        excepted = np.repeat(np.arange(len(cell)), counts)
        edge = np.arange(len(excepted)) + (first - np.cumsum(counts) + counts)[excepted]
        ages = np.append(last[where] + 1, edges[edge] % _STRIDE)
        seen = ages <= AGE_LIMIT
        return np.append(where, excepted)[seen], ages[seen]

    def rows(self) -> Array:
        """(remaining, size, arrival, last switching age) for each decision in the table."""
        cell, *state = self.layout.decision_cells()
        table = np.column_stack((*state, self.last_switch.ravel()[cell]))
        return table if self.may_wait else table[table[:, 0] > 0]

    @property
    def thresholds(self) -> Thresholds:
        """The rule as the paper states it.

        On the paper's link with one size, the list τ: an update begun in slot i of the epoch is
        dropped for one that arrives by slot τ[i - 1]. Otherwise the last switching age of each
        (remaining, size, arrival), with 0 for never and inf for always.
        """
        link = self.link
        if len(link.sizes) > 1 or link.gaps or link.loss or not self.is_plain:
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
    def layout(self) -> Layout:
        """How the table's states are numbered."""
        return Layout.of(self.link)

    @cached_property
    def _exception_edges(self) -> Array:
        """Where each exception begins and ends, on one rising axis of cell and age."""
        base = self._cells(*self.exceptions.T[:3])[0] * _STRIDE
        return (base[:, None] + self.exceptions[:, 3:] + (0, 1)).ravel()

    def _cells(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        cell, covered = self.layout.cells(remaining, size, arrival)
        return cell, covered if self.may_wait else covered & (remaining > 0)

    def __repr__(self) -> str:
        return f"<ThresholdPolicy for {self.link}>"


def as_thresholds(link: Link, parts: dict[Policy, float]) -> ThresholdPolicy:
    """The table of a mixture, state by state, of policies that declare their change points."""
    layout = Layout.of(link)
    cell, *state = layout.decision_cells()
    starts = [np.arange(len(cell)) * _STRIDE + 1]
    for policy in parts:
        points = policy.change_points(*state)
        assert points is not None
        starts.append(points[0] * _STRIDE + points[1])
    position, first = np.divmod(np.unique(np.concatenate(starts)), _STRIDE)
    last = np.where(np.diff(position, append=-1) == 0, np.roll(first, -1) - 1, AGE_LIMIT)
    states = [column[position] for column in state]
    answers = np.array([policy.switch_probability(first, *states) for policy in parts], float)
    chance = np.where(np.ptp(answers, axis=0) == 0, answers[0], list(parts.values()) @ answers)

    table = np.zeros(layout.cell_count, np.int64)
    np.maximum.at(table, cell[position], last * (chance > 0))
    excepted = (chance < 1) & (last <= table[cell[position]])
    return ThresholdPolicy(
        link,
        table.reshape(-1, len(layout.arrivals)),
        np.column_stack((*states, first, last))[excepted],
        chances=chance[excepted],
        may_wait=bool((chance[states[0] == 0] < 1).any()),
    )
