"""The decorators that turn plain functions into numba kernels."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from aoi_gym.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# A literal or a narrower integer would make numba compile another copy of what it is passed to.
int64 = cast(Callable[[Any], int], np.int64)
# Wrappers that nothing calls are a good part of the compile time.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    """Tells the `aoi_gym` logger, at level INFO, why a first call is slow."""

    def on_start(self, event: Any) -> None:
        logging.getLogger("aoi_gym").info("compiling; this takes some seconds, and is cached")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first call and cache on disk: beside the source, else in the user's cache."""
    # Without the interpreter's lock, another thread can end a command during a long call.
    compiled = numba.njit(function, nogil=True, **options, **_OPTIONS)
    with suppress(RuntimeError):  # neither place can be written, so compile in each process
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def in_place(function: Function) -> Function:
    """A kernel that only fills the arrays it is given.

    It needs no reference counts, which makes it far quicker to compile and to call.
    """
    return kernel(function, _nrt=False)


def helper(function: Function, **options: Any) -> Function:
    """Like `in_place`, for other kernels alone. Python must never call it."""
    options |= {"no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(function, **options, **_OPTIONS))


def inlined(function: Function) -> Function:
    """A `helper` that is compiled into each of its callers."""
    return helper(function, forceinline=True)
