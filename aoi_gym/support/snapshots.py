"""Copies of what a user's object holds, to tell whether a call has changed it."""

import inspect
import itertools
import random
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np


def held_by(owner: Any) -> dict[str, Any]:
    """A `summary` of each attribute, and of each variable outside a function that it uses."""
    held = dict(getattr(getattr(owner, "__self__", owner), "__dict__", {}))
    if inspect.isfunction(owner):
        held |= {name: owner.__globals__.get(name) for name in owner.__code__.co_names}
        for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                held[name] = cell.cell_contents
    return {name: summary(value) for name, value in held.items() if not is_generator(value)}


def is_generator(value: Any) -> bool:
    return isinstance(value, np.random.Generator | np.random.RandomState | random.Random)


def summary(value: Any) -> Any:
    """A copy that can be compared. Of a large container, only its length."""
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return summary(value.get_state())
    if isinstance(value, random.Random):
        return value.getstate()
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.size <= 1000 else value.size
    if isinstance(value, list | tuple | dict | set | deque):
        items = value.values() if isinstance(value, dict) else value
        return list(map(summary, items)) if len(value) <= 100 else len(value)
    is_plain = isinstance(value, int | float | str | np.number | itertools.count)
    return repr(value) if is_plain else id(value)
