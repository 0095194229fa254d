"""A trace as the environment's source of arrivals."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from aoi_gym.draws import packed
from aoi_gym.envs.callers import resetting_wrappers
from aoi_gym.envs.registration import EPISODE_SLOTS
from aoi_gym.link import link_over
from aoi_gym.simulation.arrivals.frequencies import link_like
from aoi_gym.simulation.arrivals.trace import Trace, require_trace

_BLOCK = 4096


class TraceStream:
    """Like `draws.ArrivalStream`, but every episode is the trace, and then the blocks are empty."""

    def __init__(self, trace: Trace | Mapping[str, Any], sender: Mapping[str, Any]) -> None:
        trace = Trace(**trace) if isinstance(trace, Mapping) else require_trace(trace)
        self.trace, self._slot = trace, 0
        self.link = link_over(link_like(trace).to_dict(), sender)

    def restart(self) -> None:
        self._slot = 0
        if self.trace.slots > EPISODE_SLOTS and any(
            isinstance(wrapper, TimeLimit) and wrapper._max_episode_steps == EPISODE_SLOTS
            for wrapper in resetting_wrappers()
        ):
            warnings.warn(
                f"this episode ends after {EPISODE_SLOTS:,} of the trace's {self.trace.slots:,} "
                "slots; pass max_episode_steps=-1 to gym.make to replay all of it",
                stacklevel=2,
            )

    def next_block(self) -> list[int]:
        trace, start = self.trace, self._slot
        self._slot = min(start + _BLOCK, trace.slots)
        first, last = np.searchsorted(trace.arrivals, (start, self._slot))
        block = np.zeros(self._slot - start, np.int64)
        block[trace.arrivals[first:last] - start] = trace.sizes[first:last]
        return packed(block, 0, self.link.hidden * self.link.max_size).tolist()
