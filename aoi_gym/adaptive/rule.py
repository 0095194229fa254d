"""The optimum of an estimated link, acting on the true one, one decision at a time."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise

import numpy as np

from aoi_gym.coarse.links import coarse_solutions, work_of
from aoi_gym.coarse.rule import reach
from aoi_gym.exact.methods import solve
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.base import Policy, trusted
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError, LimitError

Flips = list[int]  # the ages at which the answer changes; below the first it is to skip
_ALWAYS: Flips = [0]
_NEVER: Flips = []
_MOST_WORK, _MOST_CELLS, _SIZE_CLASSES = 2_000_000, 20_000, 16
_RAREST_WITH_BUFFER = 1 / 400  # below this p, the solver's old ages settle slowly


@lru_cache(maxsize=2)  # a run's curve asks for the rule that its sender has just solved
def rule_for(estimate: Link) -> "EstimatedRule":
    """It must be ready between two arrivals, so a large link is solved in longer slots."""

    def is_quick(link: Link) -> bool:
        if link.buffer and link.p and link.p < _RAREST_WITH_BUFFER:
            return False
        return work_of(link) <= _MOST_WORK and Layout.of(link).cell_count <= _MOST_CELLS

    if is_quick(estimate):
        with suppress(LimitError, ConvergenceError):
            return EstimatedRule(solve(estimate).policy, 1)
    solution, step = next(coarse_solutions(estimate, _SIZE_CLASSES, is_quick))
    return EstimatedRule(solution.policy, step)


class EstimatedRule(Policy):
    """Rounds a state to the nearest in `table`, whose slots are `step` of its own.

    Sizes well above the table's fall back to shortest remaining. A hidden update that outlasts
    them all is dropped.
    """

    query_cost = 50

    def __init__(self, table: ThresholdPolicy, step: int) -> None:
        self._step, self._hidden, layout = step, table.link.hidden, table.layout
        sizes, heights = layout.blocks()
        self._sizes, self._arrivals = sizes.tolist(), layout.arrivals.tolist()
        self._most_left = dict(zip(self._sizes, (heights - 1).tolist(), strict=True))
        self._reach = reach(sizes, step), reach(layout.arrivals, step)
        self._size_edges, self._arrival_edges = (
            [step * (a + b) / 2 for a, b in pairwise(own)] for own in (self._sizes, self._arrivals)
        )
        self._skips: dict[tuple[int, ...], Flips] = defaultdict(list)
        for *cell, first, last in table.exceptions.tolist():
            self._skips[*cell] += [self._age(first), self._age(last + 1)]
        *cells, last_switch = table.rows().T.tolist()
        self._last_switch = dict(zip(zip(*cells, strict=True), last_switch, strict=True))
        self._known: dict[tuple[int, int, int], Flips] = {}

    def _cell(self, cell: tuple[int, int, int], otherwise: Flips) -> Flips:
        if (last := self._last_switch.get(cell)) is None:
            return otherwise
        return [0, *self._skips.get(cell, ()), self._age(last + 1)] if last else _NEVER

    def _age(self, steps: int) -> int:
        if steps > AGE_LIMIT:
            return AGE_LIMIT + 1
        return steps * self._step - self._step // 2 if steps > 1 else 0

    def _flips(self, remaining: int, size: int, arrival: int) -> Flips:
        step = self._step
        if self._hidden:  # only the slots sent and waited mean anything
            shift = self._arrivals[0] * step - arrival
            if remaining and remaining + shift <= 0:
                return _ALWAYS
            remaining, size, arrival = (
                remaining and remaining + shift,
                size + shift,
                arrival + shift,
            )
        column = self._arrivals[bisect_left(self._arrival_edges, arrival)]
        if not remaining:
            return self._cell((0, 0, column), _ALWAYS)
        shortest = _ALWAYS if arrival <= remaining else _NEVER
        if not self._hidden and (size > self._reach[0] or arrival > self._reach[1]):
            return shortest
        block = self._sizes[bisect_left(self._size_edges, size)]
        left = min(max((2 * remaining + step) // (2 * step), 1), self._most_left[block])
        return self._cell((left, block, column), shortest)

    def switches(self, age: int, remaining: int, size: int, arrival: int) -> bool:
        if (flips := self._known.get((remaining, size, arrival))) is None:
            flips = self._flips(remaining, size, arrival)
            if len(self._known) < _MOST_CELLS:
                self._known[remaining, size, arrival] = flips
        return bisect_right(flips, age if age < AGE_LIMIT else AGE_LIMIT) % 2 == 1

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        columns = (column.tolist() for column in (age, remaining, size, arrival))
        return np.fromiter(map(self.switches, *columns), bool, len(age))

    @trusted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        flips = map(self._flips, remaining.tolist(), size.tolist(), arrival.tolist())
        points = [(at, age) for at, own in enumerate(flips) for age in own if 1 < age <= AGE_LIMIT]
        positions, ages = np.array(points, np.int64).reshape(-1, 2).T.copy()
        return positions, ages
