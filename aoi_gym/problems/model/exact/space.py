"""The states of a model that have been met, and their moves.

Moves are kept uncapped. So when a cap rises, `step` is called only for the states that are new.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from aoi_gym.problems.model.exact.effort import WhileQuick
from aoi_gym.problems.model.exact.graph import EMPTY_ROW, UNKNOWN, MoveGraph, Walk
from aoi_gym.problems.model.exact.purity import Known, PurityCheck
from aoi_gym.problems.model.exact.runaway import RunawayCheck
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.model import Model, label_of
from aoi_gym.problems.model.slot import Outcomes, Slot, State
from aoi_gym.problems.model.speed.many_slots import ManySlots
from aoi_gym.problems.model.stored import require_code
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.errors import LimitError, ModelError
from aoi_gym.support.progress import SlowWork

MAX_STATES = 5_000_000
MAX_MOVES = 100_000_000
_KEPT_TABLES, _KEPT_MOVES = 2, 20_000_000
_COMPARED_ROWS = 128
_SINGLE_SLOTS = 512  # that are remembered. More would keep the garbage collector busy.
_CHECKED_CALLS = 1024  # plain ones, at a time

Ask = Callable[[Any], Array]  # from an array or a list of states to [state, action]: the chances


class StateSpace:
    """`many` stands in for `ManySlots`, where a model's rows can be had more quickly."""

    def __init__(self, model: Model, many: Any = None) -> None:
        self.model = require_code(model).with_price(model.usage_price)  # a copy: it must not change
        self.slot = Slot(self.model)
        self.action_count = len(self.slot.actions)
        self.most_states = MAX_STATES
        self._graph, self._many = MoveGraph(len(self.slot.fields)), many or ManySlots(self.slot)
        self._rows = np.zeros((1, self.action_count), np.int32)  # by a state's number
        self._ask: Ask | None = None  # the last policy, and the rows of the actions that it takes
        self._taken_rows = self._rows.copy()
        self._one_slot = lru_cache(_SINGLE_SLOTS)(partial(_checked_slot, self.slot))
        self._purity = PurityCheck(self.slot)
        self._recent: list[ModelTables] = []
        self.far_outcomes = WhileQuick(self.slot, self.outcomes)
        self.free_of_cycles: set[int] = set()  # fields, which need not be scanned again

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model}  # pickle may not find the class of its states

    def __setstate__(self, state: dict[str, Any]) -> None:
        StateSpace.__init__(self, state["model"])

    @property
    def label(self) -> str:
        return label_of(self.model)

    def tables(self, caps: Caps, also_from: Array | None = None) -> ModelTables:
        """Of the states that any policy reaches from the start, or `also_from` these."""
        if also_from is not None:
            return self._reach(caps, None, also_from)
        for known in self._recent:
            if known.caps == caps:
                return known
        found = self._reach(caps, None)
        if found.moves.nnz < _KEPT_MOVES:
            self._recent = [found, *self._recent][:_KEPT_TABLES]
        return found

    def release_if_large(self, tables: ModelTables) -> None:
        """Large tables are not kept here, so they are the caller's alone."""
        if tables.moves.nnz >= _KEPT_MOVES:
            tables.release_moves()

    def tables_under(self, caps: Caps, ask: Ask) -> ModelTables:
        """Of the states that one policy reaches, and the actions that it takes."""
        if ask != self._ask:
            self._ask, self._taken_rows = ask, np.zeros((1, self.action_count), np.int32)
        return self._reach(caps, ask)

    def outcomes(self, state: State, action: int) -> Outcomes:
        return self._one_slot(state, action)[0]

    def figures(self, state: State, action: int) -> tuple[float, float]:
        """The cost and the usage."""
        return self._one_slot(state, action)[1]

    def require_unchanged(self) -> None:
        """Before going on with work that was begun in an earlier call. It tries a sample."""
        known, graph = np.flatnonzero(self._rows), self._graph
        chosen = {*known[:_COMPARED_ROWS], *known[:: len(known) // _COMPARED_ROWS + 1]}
        for number, action in (divmod(int(place), self.action_count) for place in chosen):
            row, state = self._rows[number, action], self.as_states(graph.index.rows[[number]])[0]
            edges = slice(graph.edges[row], graph.edges[row + 1])
            targets = self.as_states(graph.index.rows[graph.targets[edges]])
            outcomes = dict(zip(targets, graph.chances[edges].tolist(), strict=True))
            if self._purity.changed_method(state, action, (outcomes, graph.figures[row].tolist())):
                raise ModelError(
                    f"{self.label} has changed since this result was made: it now acts otherwise "
                    f"in {state}. Make the result again, or give the model what it reads as a "
                    "setting"
                )

    def as_states(self, rows: Array) -> list[State]:
        return list(map(self.slot.state_type._make, rows.tolist()))

    def too_large(self, extent: str) -> LimitError:
        return LimitError(
            f"{self.label} is past the limit of {self.most_states:,} states or {MAX_MOVES:,} moves "
            f"({extent}); make it smaller, raise the tolerance, or use simulate"
        )

    def _reach(self, caps: Caps, ask: Ask | None, also_from: Array | None = None) -> ModelTables:
        """All the states that lack their rows get them at once, and the walk goes on."""
        self._purity.begin()
        self._progress = SlowWork(f"finding the states of {self.slot.name}")
        runaway = RunawayCheck(self.slot, self.outcomes, lambda state: capped(state, caps))
        starts = np.array([self.slot.start], np.int64)
        starts = starts if also_from is None else np.concatenate((starts, also_from))
        walk, has_paused = Walk(self._graph, caps, starts), False
        while len(waiting := walk.advance(self._taken_rows if ask else self._rows)):
            if walk.count > self.most_states:
                raise self.too_large(self._extent())
            self._find_rows(waiting, ask)
            has_paused = True
            if runaway.is_due(walk.count):
                runaway.check(self._graph.index.rows[walk.found])
        self._check_purity()
        rows = self._taken_rows if ask else self._rows
        if has_paused:  # so that the order of the states does not depend on what was known
            walk = Walk(self._graph, caps, starts)
            walk.advance(rows)
        return self._as_tables(caps, walk, rows)

    def _find_rows(self, numbers: Array, ask: Ask | None) -> None:
        graph = self._graph
        self._rows = with_room(self._rows, graph.index.count)
        is_wanted = self._rows[numbers] == UNKNOWN
        if ask:
            is_taken = ask(graph.index.rows[numbers]) > 0
            is_wanted &= is_taken
        # By action, so that many states share one call. If they are few, it makes no difference.
        actions, places = is_wanted.T.nonzero()
        done, origins = 0, numbers[places]
        while done < len(origins):
            these = slice(done, done := done + self._many.most_pairs())
            found = self._many.rows(graph.index.rows[origins[these]], actions[these])
            self._rows[origins[these], actions[these]] = graph.add(found)
            if graph.move_count > MAX_MOVES or graph.index.count > 2 * self.most_states:
                raise self.too_large(self._extent())
            self._progress.tell(f"{graph.index.count:,} so far")
            if len(self._many.plain_calls) >= _CHECKED_CALLS:
                self._check_purity()
        if ask:
            self._taken_rows = with_room(self._taken_rows, graph.index.count)
            self._taken_rows[numbers] = np.where(is_taken, self._rows[numbers], EMPTY_ROW)

    def _as_tables(self, caps: Caps, walk: Walk, rows: Array) -> ModelTables:
        graph, found = self._graph, walk.found
        sizes = np.abs(graph.index.rows[found][:, list(caps)]).sum(axis=1)
        numbers = found[np.argsort(sizes, kind="stable")]
        states, rows = graph.index.rows[numbers], rows[numbers]
        place = np.zeros(graph.index.count, np.int32)
        place[numbers] = np.arange(len(numbers))
        moves = graph.moves_of(rows.ravel(), place[walk.inside], len(numbers))
        return ModelTables(
            states=states,
            moves=moves,
            costs=graph.figures[rows, 0],
            usage=graph.figures[rows, 1],
            start=int(place[found[0]]),
            caps=dict(caps),
            allowed=self._many.allowed(states) if self.slot.has_allowed else None,
        )

    def _check_purity(self) -> None:
        calls, self._many.plain_calls = self._many.plain_calls, {}
        self._purity.check(calls)

    def _extent(self) -> str:
        sample = self._graph.index.rows[: self._graph.index.count : 16]
        columns = zip(self.slot.fields, sample.T, strict=True)
        counts = ", ".join(f"{field} {len(np.unique(values)):,}" for field, values in columns)
        return f"values of each field: about {counts}"


def _checked_slot(slot: Slot, state: State, action: int) -> Known:
    outcomes = slot.outcomes(state, action)
    if not slot.are_plain(outcomes):
        outcomes = {slot.next_state(each, state, action): outcomes[each] for each in outcomes}
    return outcomes, slot.cost_and_usage(state, action)


def capped(state: State, caps: Caps) -> State:
    for field, cap in caps.items():
        if abs(state[field]) > cap:
            values = list(state)
            values[field] = cap if values[field] > 0 else -cap
            state = state._make(values)
    return state
