"""A `step` with its own randomness, or with a memory, would be solved on one lucky table."""

import math
import random
import threading
import time
from collections.abc import Iterable
from itertools import cycle, islice
from typing import Any

import numpy as np

from aoi_gym.problems.model.slot import USE_DRAW, Outcomes, Slot, State
from aoi_gym.support.snapshots import is_generator, summary

Known = tuple[Outcomes, tuple[float, float]]  # what a call gave: also the cost and the usage

_FIRST_REPEATS = 400  # calls, shared among the first states
_FIRST_MOVES = 4000  # fewer calls do, if each has many branches
_EFFECTS_IN_A_ROW = 30


class PurityCheck:
    """Calls the first states again. Later ones are called again only if the global generators or
    the model's attributes have changed, to find the call that changes them."""

    _watches_generators = True  # the global ones, until another thread is seen to draw from them

    def __init__(self, slot: Slot) -> None:
        self._slot, self._is_first = slot, True
        self.begin()

    def begin(self) -> None:
        self._before = self._surroundings()

    def check(self, calls: dict[tuple[State, int], Known]) -> None:
        """`calls` are those since the last check."""
        if self._surroundings() != self._before:
            for (state, action), known in calls.items():
                self._require_no_effect(state, action, known)
            self._watches_generators &= not self._is_another_thread_drawing()
        if self._is_first and calls:
            self._is_first = False
            moves = 0
            for (state, action), known in islice(cycle(reversed(calls.items())), _FIRST_REPEATS):
                self._require_same(state, action, known)
                if (moves := moves + len(known[0])) > _FIRST_MOVES:
                    break
        self.begin()

    def changed_method(self, state: State, action: int, known: Known) -> str | None:
        """The one that now gives another answer than it did, if any."""
        (outcomes, figures), now = known, self._slot.outcomes(state, action)
        if now != outcomes and not (
            now.keys() == outcomes.keys() and _are_close(now.values(), map(outcomes.get, now))
        ):
            return "step"
        return None if _are_close(self._slot.cost_and_usage(state, action), figures) else "cost"

    def _require_same(self, state: State, action: int, known: Known) -> None:
        if method := self.changed_method(state, action, known):
            fault = "it gave two answers, so it uses its own randomness or keeps state"
            raise self._slot.mistake(method, state, action, f"{fault}; {USE_DRAW}")

    def _require_no_effect(self, state: State, action: int, known: Known) -> None:
        """A cache changes on the first call only, and another thread draws between few calls."""
        faults: list[str] = []
        for _ in range(_EFFECTS_IN_A_ROW):
            before = self._surroundings()
            self._require_same(state, action, known)
            now = self._surroundings()
            faults = [fault for fault in faults or now if before.get(fault) != now.get(fault)]
            if not faults:
                return
        if self._is_another_thread_drawing():
            self._watches_generators = False
            faults = [fault for fault in faults if fault in self._surroundings()]
        if faults:
            raise self._slot.mistake("step", state, action, f"{faults[0]}; {USE_DRAW}")

    def _is_another_thread_drawing(self) -> bool:
        if threading.active_count() == 1 or not self._watches_generators:
            return False
        before = _global_generators()
        time.sleep(0.02)
        return _global_generators() != before

    def _surroundings(self) -> dict[str, Any]:
        """By what a change of it would mean."""
        surroundings = _global_generators() if self._watches_generators else {}
        for name, value in vars(self._slot.model).items():
            if is_generator(value):
                surroundings[f"it uses its own randomness, from self.{name}"] = summary(value)
            else:
                surroundings[f"it keeps state in self.{name}"] = summary(value)
        return surroundings


def _are_close(these: Iterable[Any], those: Iterable[Any]) -> bool:
    """Sums over many states at once may be rounded otherwise."""
    return all(math.isclose(*pair, rel_tol=1e-13) for pair in zip(these, those, strict=True))


def _global_generators() -> dict[str, Any]:
    of_numpy = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return {
        "it uses its own randomness, from the module random": random.getstate(),
        "it uses its own randomness, from numpy.random": summary(of_numpy),
    }
