"""Argument checks whose errors name the value and the remedy."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np


def real_number(name: str, value: Any) -> float:
    """`value` as a float. NumPy scalars count; booleans and text do not."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`. 10.0 counts; 10.5 does not."""
    number = real_number(name, value)
    if not (isinstance(value, Integral) or number.is_integer()) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value}")
    return int(value)


def probability(name: str, value: Any) -> float:
    number = real_number(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must be between 0 and 1, got {value}")
    return number


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value` if it is among `choices`; otherwise the error suggests the nearest."""
    valid = list(choices)
    if isinstance(value, str) and value in valid:
        return value
    word = str(value).lower()
    nearest = [c for c in valid if "_" in c and word == "".join(w[:1] for w in c.split("_"))]
    nearest += difflib.get_close_matches(word, valid, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    raise ValueError(f"unknown {name} {value!r}: {hint}Choose from {', '.join(valid)}")
