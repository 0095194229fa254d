"""The environment."""

import struct
import warnings
from collections import deque
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from aoi_gym.draws import ArrivalStream, Source, new_counter
from aoi_gym.envs.arguments import (
    as_switch,
    choose_link,
    fitting_link,
    observation_space,
    start_state,
)
from aoi_gym.envs.callers import resetting_wrappers
from aoi_gym.envs.registration import StorableSpec
from aoi_gym.envs.unseen import draw_losses, draw_waits
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.rendering.history import WINDOW, SlotRecord, render_text
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of
from aoi_gym.transition import advance

if TYPE_CHECKING:
    from aoi_gym.envs.trace_stream import TraceStream
    from aoi_gym.traces import Trace

_ACTIONS = {0: False, 1: True}
_FLOAT32 = np.dtype(np.float32)
_fill_observation = struct.Struct("4f").pack_into  # about twice as fast as np.array of a tuple


class PreemptionEnv(gym.Env[Array, Any]):
    """A sensor sends updates over a slow link. One arrives while another is in flight: now what?

    The model is that of Wang, Feng and Yang, arXiv 1812.05670. One step is one slot.

    ## Observation
    float32 `(age, remaining, size, arrival)`: the age of the receiver's information (clipped at
    2^24), the slots left of the update in service and its size (both 0 when idle), and the size
    of the update that just arrived (0 if none).

    ## Action
    0 skips the arrival, even when the link is idle. 1 switches to it, dropping the update in
    service. With no arrival both do the same.

    ## Reward
    Minus the age at the start of the slot. Maximise its long-run average.

    ## Start and end
    The smallest size as age, an idle link and a fresh arrival draw, unless `reset` gets
    `options={"state": (age, remaining, size, arrival)}`. The task never terminates.
    `gym.make` truncates it after 1,000 slots (`max_episode_steps=-1`: never), and a trace
    truncates after its last arrival's slot.

    ## Info
    `age` (unclipped), and whether the slot `delivered` or `preempted` an update.

    Args:
        link: The link; or give its keywords `p`, `sizes`, `gaps` and `loss`.
        trace: An `aoi_gym.traces.Trace` to replay instead. `link` is then the fitted link.
        render_mode: "ansi" or "rgb_array": the age over the last slots, and each update's fate.
        defaults: The link keywords of the registered id.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    spec = StorableSpec()

    def __init__(
        self,
        link: Link | None = None,
        *,
        trace: "Trace | None" = None,
        render_mode: str | None = None,
        defaults: dict[str, Any] | None = None,
        **link_keywords: Any,
    ) -> None:
        self._stream: ArrivalStream | TraceStream | None = None
        self.trace = None
        if trace is None:
            self._link = choose_link(link, defaults, link_keywords)
        elif link is not None or link_keywords:
            choose_link(None, None, link_keywords)  # an unknown keyword has its own error
            raise ValueError(f"a trace is its own link; leave out {link or link_keywords}")
        else:
            from aoi_gym.envs import trace_stream

            self._stream = trace_stream.TraceStream(trace)
            self.trace, self._link = self._stream.trace, self._stream.link
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
        self._next_link, self._source = self._link, Source.of(self._link)
        self.render_mode = render_mode
        self.observation_space = observation_space(self._link)
        self.action_space = gym.spaces.Discrete(2)
        self._history: deque[SlotRecord] | None = deque(maxlen=WINDOW) if render_mode else None
        self._seeded_by: np.random.Generator | None = None
        self._upcoming: list[int] = []  # next arrival last
        self._state: tuple[int, int, int, bool, int, bool] | None = None

    @property
    def link(self) -> Link:
        """The link in force. One that is set takes its place at the next reset."""
        return self._link

    @link.setter
    def link(self, link: Link) -> None:
        if self.trace is not None:
            raise ValueError(f"a trace is its own link; make another environment for {link}")
        self._next_link = fitting_link(link, self.observation_space)

    def set_link(self, link: Link) -> None:
        """Set `link`, for callers that reach only methods, such as SB3's `env_method`."""
        self.link = link

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        start = start_state(options, self._next_link)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._next_link is not self._link:
            self._link, self._source = self._next_link, Source.of(self._next_link)
        self._warn_of_a_stray_link()
        counter = self._restart_stream()
        self._refill()
        drawn = self._upcoming.pop()
        self._state = (self._link.min_size, 0, 0, False, abs(drawn), drawn < 0)
        if start is not None:
            age, remaining, size, arrival = (*start, abs(drawn))[:4]
            self._state = (age, remaining, size, False, arrival, False)
            self._redraw_unseen(counter)
        if self._history is not None:
            self._history.clear()
        info = {"age": self._state[0], "delivered": False, "preempted": False}
        return np.array(self.observed_state, np.float32), info

    def _restart_stream(self) -> int:
        """Without a new generator, an episode begins at the first slot that the last never saw."""
        if isinstance(self._stream, ArrivalStream) and self._seeded_by is self._np_random:
            counter = self._stream.counter(len(self._upcoming))
        else:
            counter, self._seeded_by = new_counter(self.np_random), self.np_random
        if self._stream is None or isinstance(self._stream, ArrivalStream):
            self._stream = ArrivalStream(self._source, counter)
        else:
            self._stream.restart()
        return counter

    def _redraw_future(self) -> None:
        """All that is yet to be seen comes from the new generator. A trace's future is fixed."""
        counter, self._seeded_by = new_counter(self.np_random), self.np_random
        if isinstance(self._stream, ArrivalStream):
            waited = self._stream.waited(len(self._upcoming))
            wait = draw_waits(self._link, np.array([counter], np.uint64), np.array([waited]))
            self._stream = ArrivalStream(self._source, counter, int(wait[0]), waited)
            self._upcoming = []
            self._redraw_unseen(counter)

    def _redraw_unseen(self, counter: int) -> None:
        age, remaining, size, arrival = self.observed_state
        doomed, arrival_doomed = draw_losses(self._link, np.array([counter], np.uint64))
        self._state = (age, remaining, size, bool(doomed[0]), arrival, bool(arrival_doomed[0]))

    def _warn_of_a_stray_link(self) -> None:
        for wrapper in resetting_wrappers():
            if isinstance(stray := vars(wrapper).get("link"), Link) and stray != self._link:
                warnings.warn(
                    f"the link {stray} was set on the wrapper {type(wrapper).__name__}, where it "
                    "does nothing; set env.unwrapped.link, or call env_method('set_link', link)",
                    stacklevel=3,
                )

    @property
    def observed_state(self) -> tuple[int, int, int, int]:
        """(age, remaining, size, arrival), before any wrapper or clipping."""
        age, remaining, size, _, arrival, _ = self._state or (0, 0, 0, False, 0, False)
        return age, remaining, size, arrival

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        try:
            switch = _ACTIONS[action]
        except (KeyError, TypeError):
            switch = as_switch(action)
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before step(), and after a trace has ended")
        if self._np_random is not self._seeded_by:
            self._redraw_future()
        was, remaining, size, doomed, arrival, arrival_doomed = self._state
        age, remaining, size, doomed, delivered, preempted = advance(
            was, remaining, size, doomed, arrival, arrival_doomed, switch
        )
        if self._history is not None:
            slot = self._history[-1].slot + 1 if self._history else 0
            self._history.append(SlotRecord(slot, was, arrival, switch, remaining, delivered))

        if self._upcoming or self._refill():
            drawn = self._upcoming.pop()
            arrival = abs(drawn)
            self._state = (age, remaining, size, doomed, arrival, drawn < 0)
        else:
            arrival, self._state = 0, None
        observation = np.empty(4, _FLOAT32)
        seen = age if age < AGE_LIMIT else AGE_LIMIT
        _fill_observation(observation, 0, seen, remaining, size, arrival)  # type: ignore[arg-type]
        info = {"age": age, "delivered": delivered, "preempted": preempted}
        return observation, float(-was), False, self._state is None, info

    def _refill(self) -> bool:
        assert self._stream is not None
        self._upcoming = self._stream.next_block()[::-1]
        return bool(self._upcoming)

    def action_masks(self) -> Array:
        """Which of (skip, switch) are worth telling apart: a switch needs an arrival."""
        return np.array([True, self._state is not None and self._state[4] > 0])

    def render(self) -> Any:
        if self._history is None:
            gym.logger.warn("render() needs gym.make(..., render_mode='ansi' or 'rgb_array')")
            return None
        if self.render_mode == "ansi":
            return render_text(self._history)
        from aoi_gym.rendering.picture import render_frame

        return render_frame(self._history)
