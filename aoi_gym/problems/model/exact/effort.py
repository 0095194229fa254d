"""A `step` may loop over a field. It is then tried at far values only while it stays quick."""

import time
from collections.abc import Callable
from functools import cached_property

from aoi_gym.problems.model.slot import Outcomes, Slot, State
from aoi_gym.support.errors import ModelError

_ALWAYS_QUICK = 0.005  # seconds
_SLOWER = 30  # than at the start


class TooSlow(ModelError):
    """Whoever looks at far values stops there, as where the model raises."""


class WhileQuick:
    """Calls `outcomes`, and raises once that has been slow. Raise the values by steps."""

    def __init__(self, slot: Slot, outcomes: Callable[[State, int], Outcomes]) -> None:
        self._slot, self._outcomes = slot, outcomes
        self._slow: set[tuple[State, int]] = set()

    def __call__(self, state: State, action: int) -> Outcomes:
        began = time.perf_counter()
        outcomes = self._outcomes(state, action)
        seemed_slow = time.perf_counter() - began > _ALWAYS_QUICK
        if seemed_slow and min(self._seconds(state, action) for _ in range(2)) > self._limit:
            self._slow.add((state, action))
        if (state, action) in self._slow:
            raise TooSlow(f"{self._slot.name}.step is slow in {state}")
        return outcomes

    @cached_property
    def _limit(self) -> float:
        actions = range(len(self._slot.actions))
        at_start = max(self._seconds(self._slot.start, action) for action in actions)
        return max(_ALWAYS_QUICK, _SLOWER * at_start)

    def _seconds(self, state: State, action: int) -> float:
        began = time.perf_counter()
        self._slot.outcomes(state, action)
        return time.perf_counter() - began
