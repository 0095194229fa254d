"""The decorators that turn plain functions into numba kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk: beside the source, else in the user's cache."""
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # neither place can be written, so compile in each process
        return cast(Function, numba.njit(function, error_model="numpy"))


def inlined(function: Function) -> Function:
    """Compile into each calling kernel. Numba's cache does not notice edits across files."""
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy"))
