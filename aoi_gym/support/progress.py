"""A line on standard error now and then, so that long work is never silent."""

import sys
import time

_QUIET_SECONDS = 4.0


class SlowWork:
    """Quick work prints nothing."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._began = self._told = time.monotonic()

    def tell(self, progress: str) -> None:
        now = time.monotonic()
        if now - self._told >= _QUIET_SECONDS:
            self._told = now
            print(f"{self._title}: {progress} ({now - self._began:.0f} s)", file=sys.stderr)
