"""The decorators that turn plain functions into numba kernels."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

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
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    # Without the interpreter's lock, another thread can end a command during a long call.
    compiled = numba.njit(function, nogil=True, **options, **_OPTIONS)
    try:
        from aoi_gym.support.kernel_cache import use_own_cache

        use_own_cache(compiled, function)
    except Exception as error:  # no folder can be written, or numba's private names have changed
        logging.getLogger("aoi_gym").debug("%s is not cached: %r", function.__name__, error)
    return cast(Function, compiled)


def _interpreted(function: Function) -> Function:
    """With NUMBA_DISABLE_JIT=1, for a debugger. Records and overflow behave as when compiled."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        named = {name: _with_records(value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):
            return function(*map(_with_records, arguments), **named)

    return cast(Function, run)


class _Record(np.record):  # type: ignore[misc]
    """Its fields win over NumPy's own attributes, such as `size`, and are widened as in numba."""

    def __getattribute__(self, name: str) -> Any:
        if name not in np.void.__getattribute__(self, "dtype").names:
            return super().__getattribute__(name)
        value = np.void.__getitem__(self, name)
        return np.int64(value) if isinstance(value, np.int32) else value


def _with_records(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.dtype((_Record, value.dtype)))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_with_records, value))
    return value


def in_place(function: Function) -> Function:
    """A kernel that only fills the arrays it is given.

    It needs no reference counts, which makes it far quicker to compile and to call.
    """
    return kernel(function, _nrt=False)


def helper(function: Function, **options: Any) -> Function:
    """Like `in_place`, for other kernels alone. Python must never call it."""
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    options |= {"no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(function, **options, **_OPTIONS))


def inlined(function: Function) -> Function:
    """A `helper` that is compiled into each of its callers."""
    return helper(function, forceinline=True)
