"""A `step` with its own randomness, or with a memory, would be solved on one lucky table."""

import random
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.custom.slot import USE_DRAW, Outcomes, Slot, State

Known = Callable[[State, int], tuple[Outcomes, tuple[float, float]]]

_FIRST_REPEATS = 400  # calls, shared among the first states
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class PurityCheck:
    """Calls the first states again. Later ones are called again only if the global generators or
    the model's attributes have changed, to find the call that changes them."""

    def __init__(self, slot: Slot) -> None:
        self._slot, self._is_first = slot, True
        self.begin()

    def begin(self) -> None:
        self._before = self._surroundings()

    def check(self, calls: list[tuple[State, int]], known: Known) -> None:
        """`calls` are those since the last check."""
        if self._surroundings() != self._before:
            for state, action in calls:
                self._require_no_effect(state, action, known)
        if self._is_first and calls:
            self._is_first = False
            repeated = (calls[::-1] * _FIRST_REPEATS)[:_FIRST_REPEATS]
            for state, action in repeated:
                self._require_same(state, action, known)
        self.begin()

    def _require_same(self, state: State, action: int, known: Known) -> None:
        outcomes, figures = known(state, action)
        for method, is_same in (
            ("step", self._slot.outcomes(state, action) == outcomes),
            ("cost", self._slot.cost_and_usage(state, action) == figures),
        ):
            if not is_same:
                fault = "it gave two answers, so it uses its own randomness or keeps state"
                raise self._slot.mistake(method, state, action, f"{fault}; {USE_DRAW}")

    def _require_no_effect(self, state: State, action: int, known: Known) -> None:
        """A cache changes on the first call only, so it passes."""
        before = self._surroundings()
        self._require_same(state, action, known)
        for fault, now in self._surroundings().items():
            if before.get(fault) != now:
                raise self._slot.mistake("step", state, action, f"{fault}; {USE_DRAW}")

    def _surroundings(self) -> dict[str, Any]:
        """By what a change of it would mean."""
        of_numpy = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
        surroundings = {
            "it uses its own randomness, from the module random": random.getstate(),
            "it uses its own randomness, from numpy.random": _summary(of_numpy),
        }
        for name, value in vars(self._slot.model).items():
            if isinstance(value, _GENERATORS):
                surroundings[f"it uses its own randomness, from self.{name}"] = _summary(value)
            else:
                surroundings[f"it keeps state in self.{name}"] = _summary(value)
        return surroundings


def _summary(value: Any) -> Any:
    """A copy that can be compared. Of a large container, only its length."""
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return _summary(value.get_state())
    if isinstance(value, random.Random):
        return value.getstate()
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= 1000 else value.size
    if isinstance(value, list | tuple | dict | set):
        items = value.values() if isinstance(value, dict) else value
        return list(map(_summary, items)) if len(value) <= 100 else len(value)
    return repr(value) if isinstance(value, int | float | str) else id(value)
