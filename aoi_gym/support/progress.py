"""A line on standard error now and then, so that long work is never silent."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_QUIET_SECONDS = 4.0
_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """For a part of some larger work, which shows a progress of its own."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


class SlowWork:
    """Quick work prints nothing."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._began = self._told = time.monotonic()

    def tell(self, progress: str) -> None:
        now = time.monotonic()
        if now - self._told >= _QUIET_SECONDS and not _is_silenced.get():
            self._told = now
            print(f"{self._title}: {progress} ({now - self._began:.0f} s)", file=sys.stderr)
