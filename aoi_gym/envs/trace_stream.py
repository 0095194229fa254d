"""A trace as the environment's source of arrivals."""

import sys
import warnings
from types import FrameType

import numpy as np
from gymnasium.wrappers import TimeLimit

from aoi_gym.envs.registration import EPISODE_SLOTS
from aoi_gym.link import Link
from aoi_gym.traces.fitting import fit
from aoi_gym.traces.trace import Trace, require_trace

_BLOCK = 4096


class TraceStream:
    """Like `draws.ArrivalStream`, but every episode is the trace, and then the blocks are empty."""

    def __init__(self, trace: Trace) -> None:
        self._trace, self._slot = require_trace(trace), 0
        self.link = fit(trace).link if len(trace) > 1 else Link(gaps=1, sizes=trace.sizes)

    def restart(self, unused: int) -> None:
        self._slot = 0
        if self._trace.slots > EPISODE_SLOTS and _under_default_time_limit():
            warnings.warn(
                f"this episode ends after {EPISODE_SLOTS:,} of the trace's {self._trace.slots:,} "
                "slots; pass max_episode_steps=-1 to gym.make to replay all of it",
                stacklevel=2,
            )

    def next_block(self) -> list[int]:
        trace, start = self._trace, self._slot
        self._slot = min(start + _BLOCK, trace.slots)
        first, last = np.searchsorted(trace.arrivals, (start, self._slot))
        block = np.zeros(self._slot - start, np.int64)
        block[trace.arrivals[first:last] - start] = trace.sizes[first:last]
        return block.tolist()


def _under_default_time_limit() -> bool:
    """Gymnasium tells an environment no time limit, but the wrapper is among the callers."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if isinstance(caller := frame.f_locals.get("self"), TimeLimit):
            return getattr(caller, "_max_episode_steps", None) == EPISODE_SLOTS
        frame = frame.f_back
    return False
