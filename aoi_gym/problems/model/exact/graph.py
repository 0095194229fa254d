"""The moves of a model that are known so far, as arrays; and the walk along them from its start."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.problems.model.exact.tables import Caps
from aoi_gym.problems.model.speed.many_slots import Rows
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.compiled import in_place, inlined
from aoi_gym.support.row_index import ABSENT, RowIndex, cell_of

UNKNOWN, EMPTY_ROW = 0, 1  # the first two rows have no moves
_NO_CAP = 2**62


class MoveGraph:
    """A *row* holds the moves, cost and usage of one state and action. No target is capped.

    Attributes:
        index: Numbers the states.
        edges: Where each row's `targets` and `chances` begin.
        figures: [row]: the cost and the usage.
    """

    def __init__(self, field_count: int) -> None:
        self.index, self.row_count, self.move_count = RowIndex(field_count), 2, 0
        self.edges, self.figures = np.zeros(256, np.int32), np.zeros((256, 2))
        self.targets, self.chances = np.zeros(1024, np.int32), np.zeros(1024)
        self._last_move_to = np.zeros(0, np.int32)  # by state

    def add(self, rows: Rows) -> Array:
        """Returns their numbers."""
        targets, first = self.index.add(rows.targets), self.row_count
        self.row_count += len(rows.figures)
        self.edges = with_room(self.edges, self.row_count + 1)
        self.figures = with_room(self.figures, self.row_count)
        self.figures[first : self.row_count] = rows.figures
        self.targets = with_room(self.targets, self.move_count + len(targets))
        self.chances = with_room(self.chances, self.move_count + len(targets))
        self._last_move_to = with_room(self._last_move_to, self.index.count)
        known = (self.edges[first:], self.targets, self.chances)
        self.move_count = _append(known, (rows.origins, targets, rows.chances), self._last_move_to)
        return np.arange(first, self.row_count)

    def moves_of(self, rows: Array, columns: Array, column_count: int) -> csr_array:
        """Those rows, with each target moved to its place in `columns`."""
        count = int((self.edges[rows + 1] - self.edges[rows]).sum())
        chosen = (np.zeros(len(rows) + 1, np.int32), np.empty(count, np.int32), np.empty(count))
        known = (self.edges, self.targets, self.chances)
        count = _copy(known, chosen, rows, columns, np.zeros(column_count, np.int32))
        edges, targets, chances = chosen
        return csr_array((chances[:count], targets[:count], edges), (len(rows), column_count))


@inlined
def _put(
    rows: tuple[Array, ...], row: int, target: int, chance: float, last_move_to: Array
) -> None:
    """Adds a move to the last row, or adds its chance to that row's move to the same state."""
    edges, targets, chances = rows
    if last_move_to[target] > edges[row]:
        chances[last_move_to[target] - 1] += chance
    else:
        end = edges[row + 1]
        targets[end], chances[end] = target, chance
        edges[row + 1] = last_move_to[target] = end + 1


@in_place
def _append(known: tuple[Array, ...], new: tuple[Array, ...], last_move_to: Array) -> int:
    """Returns the number of all moves."""
    edges, (origins, targets, chances) = known[0], new
    for move in range(len(origins)):
        row = origins[move]
        edges[row + 1] = max(edges[row + 1], edges[row])
        _put(known, row, targets[move], chances[move], last_move_to)
    return edges[origins[-1] + 1]


@in_place
def _copy(
    known: tuple[Array, ...],
    chosen: tuple[Array, ...],
    rows: Array,
    columns: Array,
    last_move_to: Array,
) -> int:
    """Returns the number of moves."""
    (edges, targets, chances), chosen_edges = known, chosen[0]
    for row in range(len(rows)):
        chosen_edges[row + 1] = chosen_edges[row]
        for edge in range(edges[rows[row]], edges[rows[row] + 1]):
            _put(chosen, row, columns[targets[edge]], chances[edge], last_move_to)
    return chosen_edges[-1]


class _Marks(NamedTuple):
    """Each has a place for each state."""

    inside: Array  # one more than the number of the state that the caps make of it; 0 if unknown
    is_found: Array
    found: Array  # in the order of their finding
    waiting: Array  # those of them that lack a row


class Walk:
    """Breadth first through the capped states, as far as their rows are known."""

    def __init__(self, graph: MoveGraph, caps: Caps, starts: Array) -> None:
        self._graph, self._limits = graph, np.full(starts.shape[1], _NO_CAP)
        self._limits[list(caps)] = list(caps.values())
        self._capped = np.empty((1, starts.shape[1]), np.int64)
        numbers = list(dict.fromkeys(graph.index.add(starts).tolist()))
        self._marks = _Marks(*np.zeros((4, graph.index.count), np.int32))
        self._marks.is_found[numbers], self._marks.found[: len(numbers)] = 1, numbers
        self.count, self._waiting = len(numbers), np.array(numbers, np.int32)

    @property
    def found(self) -> Array:
        """The numbers of the states."""
        return self._marks.found[: self.count]

    @property
    def inside(self) -> Array:
        """By the number of a target that was met: that of the state which the caps make of it."""
        return self._marks.inside[: self._graph.index.count] - 1

    def advance(self, rows: Array) -> Array:
        """`rows` is [state, action]. Returns the states that lack one, which it goes on from."""
        graph, index = self._graph, self._graph.index
        index.reserve(2 * index.count)  # the caps may make a new state of each
        if len(self._marks.found) < len(index.rows):
            self._marks = _Marks(*(with_room(each, len(index.rows)) for each in self._marks))
        index.count, self.count, waiting_count = _advance(
            (index.cells, index.rows, self._limits, self._capped),
            (rows, graph.edges, graph.targets),
            tuple(self._marks),
            self._waiting,
            (index.count, self.count),
        )
        self._waiting = self._marks.waiting[:waiting_count].copy()
        return self._waiting


@in_place
def _advance(
    index: tuple[Array, ...],
    moves: tuple[Array, ...],
    marks: tuple[Array, ...],
    resumed: Array,
    counts: tuple[int, int],
) -> tuple[int, int, int]:
    cells, states, limits, capped = index
    rows, edges, targets = moves
    inside, is_found, found, waiting = marks
    state_count, found_count = counts
    waiting_count, place, first_new = 0, 0, found_count - len(resumed)
    while first_new + place < found_count:
        number = resumed[place] if place < len(resumed) else found[first_new + place]
        place += 1
        is_known = number < len(rows)
        for action in range(rows.shape[1]):
            is_known = is_known and rows[number, action] != UNKNOWN
        if not is_known:
            waiting[waiting_count] = number
            waiting_count += 1
            continue
        for action in range(rows.shape[1]):
            for edge in range(edges[rows[number, action]], edges[rows[number, action] + 1]):
                target = targets[edge]
                if inside[target]:
                    continue
                for field in range(len(limits)):
                    size = limits[field]
                    capped[0, field] = max(min(states[target, field], size), -size)
                cell = cell_of(cells, states, capped, 0)
                if cells[cell] == ABSENT:
                    for field in range(len(limits)):
                        states[state_count, field] = capped[0, field]
                    cells[cell] = state_count
                    state_count += 1
                inside[target] = cells[cell] + 1
                if not is_found[cells[cell]]:
                    is_found[cells[cell]], found[found_count] = 1, cells[cell]
                    found_count += 1
    return state_count, found_count, waiting_count
