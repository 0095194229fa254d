"""The states of a model that have been met, and their moves.

Moves are kept uncapped. So when a cap rises, `step` is called only for the states that are new.
"""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.problems.model.exact.effort import WhileQuick
from aoi_gym.problems.model.exact.purity import PurityCheck
from aoi_gym.problems.model.exact.runaway import RunawayCheck
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Outcomes, Slot, State
from aoi_gym.problems.model.stored import require_code
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError, ModelError
from aoi_gym.support.progress import SlowWork

MAX_STATES = 1_000_000
MAX_MOVES = 20_000_000
_UNKNOWN = -1
_KEPT_TABLES = 2
_COMPARED_ROWS = 128

Ask = Callable[[list[State]], Array]  # a policy's chances, by state and action


class StateSpace:
    """A *row* holds the moves, cost and usage of one state and action."""

    def __init__(self, model: Model) -> None:
        self.model = require_code(model).with_price(model.usage_price)  # a copy: it must not change
        self.slot = Slot(self.model)
        self.action_count = len(self.slot.actions)
        self.most_states = MAX_STATES
        self._states: list[State] = []
        self._numbers: dict[State, int] = {}
        self._rows = array("i")  # by number * action_count + action
        self._edges, self._targets, self._chances = array("i", [0]), array("i"), array("d")
        self._costs, self._usage = array("d"), array("d")
        self._empty_row = self._end_row(0.0, 0.0)
        self._unchecked: list[tuple[State, int]] = []
        self._purity = PurityCheck(self.slot)
        self._progress = SlowWork(f"finding the states of {self.slot.name}")
        self._recent: list[ModelTables] = []
        self.far_outcomes = WhileQuick(self.slot, self.outcomes)
        self.free_of_cycles: set[int] = set()  # fields, which need not be scanned again

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model}  # pickle may not find the class of its states

    def __setstate__(self, state: dict[str, Any]) -> None:
        StateSpace.__init__(self, state["model"])

    def tables(self, caps: Caps) -> ModelTables:
        """Of the states that any policy reaches."""
        for known in self._recent:
            if known.caps == caps:
                return known
        every_action = range(self.action_count)
        found = self._reach(caps, lambda states: [every_action] * len(states))
        self._recent = [found, *self._recent][:_KEPT_TABLES]
        return found

    def tables_under(self, caps: Caps, ask: Ask) -> ModelTables:
        """Of the states that one policy reaches, and the actions that it takes."""

        def taken(states: list[State]) -> list[list[int]]:
            choices: list[list[int]] = [[] for _ in states]
            for row, action in np.argwhere(ask(states)).tolist():
                choices[row].append(action)
            return choices

        return self._reach(caps, taken)

    def outcomes(self, state: State, action: int) -> Outcomes:
        row = self._row(self._number(state), action)
        edges = range(self._edges[row], self._edges[row + 1])
        return {self._states[self._targets[edge]]: self._chances[edge] for edge in edges}

    def figures(self, state: State, action: int) -> tuple[float, float]:
        """The cost and the usage."""
        row = self._row(self._number(state), action)
        return self._costs[row], self._usage[row]

    def require_unchanged(self) -> None:
        """Before going on with work that was begun in an earlier call. It tries a sample."""
        known = np.flatnonzero(np.array(self._rows) != _UNKNOWN)
        chosen = {*known[:_COMPARED_ROWS], *known[:: len(known) // _COMPARED_ROWS + 1]}
        for number, action in (divmod(int(place), self.action_count) for place in chosen):
            state = self._states[number]
            if self._purity.changed_method(state, action, self._known_slot):
                raise ModelError(
                    f"{self.model} has changed since this result was made: it now acts otherwise "
                    f"in {state}. Make the result again, or give the model what it reads as a "
                    "setting"
                )

    def as_states(self, rows: Array) -> list[State]:
        return list(map(self.slot.state_type._make, rows.tolist()))

    def _reach(
        self, caps: Caps, taken: Callable[[list[State]], Sequence[Sequence[int]]]
    ) -> ModelTables:
        """Breadth first, so that a policy is asked about a whole level at once."""
        self._purity.begin()
        runaway = RunawayCheck(self.slot, self.outcomes, lambda state: capped(state, caps))
        start = self._number(self.slot.start)
        capped_number, found, known = {start: start}, [start], {start}
        rows, done = array("i"), 0
        while done < len(found):
            level = found[done:]
            choices = taken([self._states[number] for number in level])
            for number, actions in zip(level, choices, strict=True):
                own_rows = [self._empty_row] * self.action_count
                for action in actions:
                    row = own_rows[action] = self._row(number, action)
                    for target in self._targets[self._edges[row] : self._edges[row + 1]]:
                        if target not in capped_number:
                            inside = self._number(capped(self._states[target], caps))
                            capped_number[target] = inside
                            if inside not in known:
                                known.add(inside)
                                found.append(inside)
                rows.extend(own_rows)
                done += 1
                if done % 1024 == 0:
                    self._progress.tell(f"{len(self._states):,} so far")
                    self._check_purity()
                    if runaway.is_due(len(found)):
                        runaway.check([self._states[known_number] for known_number in found])
        self._check_purity()
        return self._as_tables(caps, found, np.array(rows), capped_number)

    def _as_tables(
        self, caps: Caps, found: list[int], rows: Array, capped_number: dict[int, int]
    ) -> ModelTables:
        states = np.array([self._states[number] for number in found], np.int64)
        order = np.argsort(np.abs(states[:, list(caps)]).sum(axis=1), kind="stable")
        rows = rows.reshape(len(found), -1)[order]
        index = np.zeros(len(self._states), np.int32)
        index[np.array(found)[order]] = np.arange(len(found))
        index[list(capped_number)] = index[list(capped_number.values())]
        known = (np.array(self._chances), index[np.array(self._targets)], np.array(self._edges))
        moves = csr_array(known, shape=(len(self._costs), len(found)))[rows.ravel()]
        moves.sum_duplicates()
        return ModelTables(
            states=states[order],
            moves=moves,
            costs=np.array(self._costs)[rows],
            usage=np.array(self._usage)[rows],
            start=int(index[found[0]]),
            caps=dict(caps),
        )

    def _number(self, state: State) -> int:
        number = self._numbers.get(state)
        if number is None:
            if len(self._states) >= self.most_states:
                raise self._too_large()
            number = self._numbers[state] = len(self._states)
            self._states.append(state)
            self._rows.extend([_UNKNOWN] * self.action_count)
        return number

    def _row(self, number: int, action: int) -> int:
        place = number * self.action_count + action
        if self._rows[place] == _UNKNOWN:
            state = self._states[number]
            outcomes = self.slot.outcomes(state, action)
            cost, usage = self.slot.cost_and_usage(state, action)
            targets = []
            for following in outcomes:
                target = self._numbers.get(following)
                if target is None:
                    target = self._number(self.slot.next_state(following, state, action))
                targets.append(target)
            if len(self._targets) >= MAX_MOVES:
                raise self._too_large()
            self._targets.extend(targets)
            self._chances.extend(outcomes.values())
            self._rows[place] = self._end_row(cost, usage)
            self._unchecked.append((state, action))
        return self._rows[place]

    def _end_row(self, cost: float, usage: float) -> int:
        self._edges.append(len(self._targets))
        self._costs.append(cost)
        self._usage.append(usage)
        return len(self._costs) - 1

    def _check_purity(self) -> None:
        unchecked, self._unchecked = self._unchecked, []
        self._purity.check(unchecked, self._known_slot)

    def _known_slot(self, state: State, action: int) -> tuple[Outcomes, tuple[float, float]]:
        return self.outcomes(state, action), self.figures(state, action)

    def _too_large(self) -> LimitError:
        columns = zip(self.slot.fields, zip(*self._states[::16], strict=True), strict=True)
        counts = ", ".join(f"{field} {len(set(values)):,}" for field, values in columns)
        return LimitError(
            f"{self.model} is past the limit of {self.most_states:,} states or {MAX_MOVES:,} moves "
            f"(values of each field: about {counts}); make it smaller, raise the tolerance, or use "
            "simulate"
        )


def capped(state: State, caps: Caps) -> State:
    for field, cap in caps.items():
        if abs(state[field]) > cap:
            values = list(state)
            values[field] = cap if values[field] > 0 else -cap
            state = state._make(values)
    return state
