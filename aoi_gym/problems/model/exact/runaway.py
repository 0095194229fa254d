"""Names a counter that was left out of `unbounded`, long before it fills the memory."""

import heapq
from collections.abc import Callable
from itertools import product

import numpy as np

from aoi_gym.problems.model.exact.effort import WhileQuick
from aoi_gym.problems.model.slot import Outcomes, Slot, State
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ModelError

_FIRST_CHECK = 2000  # states
_CLIMBED_STATES = 5000


class RunawayCheck:
    """A field runs away if it can be led ever further, and still grows when it is set very high.

    A bound such as min(energy + 1, 100_000) passes the second test.
    """

    def __init__(
        self,
        slot: Slot,
        outcomes: Callable[[State, int], Outcomes],
        capped: Callable[[State], State],
    ) -> None:
        self._slot, self._outcomes, self._capped = slot, outcomes, capped
        self._fields = [field for field in range(len(slot.fields)) if field not in slot.unbounded]
        self._due = _FIRST_CHECK

    def is_due(self, state_count: int) -> bool:
        return bool(self._fields) and state_count >= self._due

    def check(self, states: Array) -> None:
        """`states` are in the order in which they were found."""
        self._due = 4 * len(states)
        growing = {}
        for field in self._fields:
            furthest = int(np.abs(states[:, field]).argmax())
            latest = list(map(self._slot.state_type._make, states[furthest:][:50].tolist()))
            is_still_rising = 2 * furthest > len(states)
            if not (is_still_rising and self._grows_when_far(latest, field)):
                continue
            if (reached := self._climb(latest[0], field)) is not None:
                growing[self._slot.fields[field]] = reached
        if growing:
            wanted = (*(self._slot.fields[field] for field in self._slot.unbounded), *growing)
            raise ModelError(
                f"in {self._slot.name}, {' and '.join(growing)} can grow without end, as to "
                f"{next(iter(growing.values()))}; write unbounded = {wanted}, or limit it with min"
            )

    def _grows_when_far(self, states: list[State], field: int) -> bool:
        outcomes = WhileQuick(self._slot, self._slot.outcomes)
        sizes = [4**power for power in range(4, 21)]  # by steps, as the model may be slow there
        for state, action in product(states, range(len(self._slot.actions))):
            try:
                for size in sizes:
                    values = list(state)
                    values[field] = size if state[field] > 0 else -size
                    reached = outcomes(state._make(values), action)
            except ModelError:  # the model was not written for such a value
                return False
            if any(abs(following[field]) > size for following in reached):
                return True
        return False

    def _climb(self, state: State, field: int) -> State | None:
        """Always goes on from the state with the largest value. None if that stops rising."""
        waiting, seen, highest, since_record = [(0, state)], {state}, state, 0
        for _ in range(_CLIMBED_STATES):
            if not waiting or since_record > _CLIMBED_STATES // 5:
                return None
            state = heapq.heappop(waiting)[1]
            since_record += 1
            if abs(state[field]) > abs(highest[field]):
                highest, since_record = state, 0
            for action in range(len(self._slot.actions)):
                for following in set(map(self._capped, self._outcomes(state, action))) - seen:
                    seen.add(following)
                    heapq.heappush(waiting, (-abs(following[field]), following))
        return highest
