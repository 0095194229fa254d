"""The decorators that turn plain functions into numba kernels."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from aoi_gym.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Wrappers that nothing calls are a good part of the compile time.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    """Tells the `aoi_gym` logger, at level INFO, why a first call is slow."""

    def on_start(self, event: Any) -> None:
        logging.getLogger("aoi_gym").info("compiling; this takes some seconds, and is cached")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk: beside the source, else in the user's cache."""
    compiled = numba.njit(function, **_OPTIONS)
    with suppress(RuntimeError):  # neither place can be written, so compile in each process
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Compile into each calling kernel. Python must never call the result."""
    return cast(
        Function, numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    )
