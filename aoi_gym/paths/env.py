"""`AoIPath-v0`: the decisions of a `net.Sender`, on a simulated path."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs.batched import Shell, checked_render_mode
from aoi_gym.envs.rendering.history import WINDOW
from aoi_gym.net import Update, rules
from aoi_gym.net.wire import PART_BYTES
from aoi_gym.paths import synthetic
from aoi_gym.paths.path import NetworkPath
from aoi_gym.paths.replaying import Course
from aoi_gym.paths.run import PathRun
from aoi_gym.paths.traffic import Traffic
from aoi_gym.policies.actors import as_actions
from aoi_gym.support.arrays import Array
from aoi_gym.support.plain_data import from_plain
from aoi_gym.traces.capture import Capture

_EPISODE_PACKETS = 1000
_EPISODE_SECONDS = (2.0, 20.0)


class PathEnv(Shell):
    """Sends updates over a path, one packet a step. It is truncated at the last update.

    The agent is asked whenever there is something to send: after each packet, offer and
    acknowledgement, and a little while after it chose to wait.

    ## Observation
    log(1 + x) of twelve things that the sender knows, listed in `aoi_gym.net.OBSERVED`.

    ## Action
    0 waits, 1 sends the next packet, and 2 gives up the update being sent and starts the newest.

    ## Reward
    Minus the area under the receiver's true age until the next step, in seconds squared.

    ## Info
    The `seconds` that the step took, which may be 0.

    Args:
        capture: From `traces.read_capture`. By default each episode draws synthetic frames.
        path: By default each episode draws a synthetic fading one.
        weights: Of the capture's topics. The age is their weighted mean.
        render_mode: "ansi": the last step as a line of text. "rgb_array": the ages and the
            actions over the last steps.

    Raises:
        LimitError: The capture is past the limits of `replay`.
    """

    def __init__(
        self,
        capture: Capture | None = None,
        path: NetworkPath | None = None,
        weights: Mapping[str, float] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if isinstance(capture, Mapping):  # from a stored spec, as `path` may be
            capture = from_plain(Capture, capture)
        self._traffic = None if capture is None else Traffic.of(capture)
        self._path = NetworkPath.from_spec(path) if isinstance(path, Mapping) else path
        self._weights, self.render_mode = weights, checked_render_mode(render_mode)
        self.observation_space = rules.observation_space()
        self.action_space = gym.spaces.Discrete(3)
        self._run: PathRun | None = None
        self._action = rules.WAIT

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._seed(seed, options)
        course = self._draw_course(int(self.np_random.integers(2**63)) if seed is None else seed)
        self._run = run = course.begin(policy=self._chosen_action)
        self._seeded_by = self.np_random
        self._area = _AreaMeter(course.traffic.spans(), course.shares, run.deliveries)
        self._advance_to_a_decision(run)
        self._history = deque([(run.now, self._area.ages(run.now), rules.WAIT)], WINDOW)
        return self._observation.copy(), {"seconds": 0.0}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if (run := self._run) is None:
            raise gym.error.ResetNeeded("call reset() before step(), and after an episode's end")
        self._action = int(as_actions(action, 1, 3, rules.ACTION_MEANINGS)[0])
        if self._np_random is not self._seeded_by:
            self._redraw_future(run)
        began, packets = run.now, run.sender.decide(run.now)
        run.transmit(packets)
        observation = run.sender.observation(run.now) if packets else None
        if observation is not None:
            self._observation = observation
        elif not self._advance_to_a_decision(run):
            self._run = None
        reward, info = -self._area.until(run.now), {"seconds": run.now - began}
        if self.render_mode:
            self._history.append((run.now, self._area.ages(run.now), self._action))
        return self._observation.copy(), reward, False, self._run is None, info

    def _rendered(self, as_text: bool) -> Any:
        times, ages, actions = zip(*self._history, strict=True)
        if as_text:
            oldest = 1000 * max(ages[-1].values())
            return f"{times[-1]:.4f} s: {rules.ACTION_NAMES[actions[-1]]}, age {oldest:.1f} ms\n"
        from aoi_gym.envs.rendering.series import render_frame

        series = {topic or "age": [1000 * each[topic] for each in ages] for topic in ages[0]}
        return render_frame(
            times, series, actions[1:], rules.ACTION_NAMES, ("time (s)", "age (ms)")
        )

    def _chosen_action(self, observation: Array) -> int:
        return self._action

    def _redraw_future(self, run: PathRun) -> None:
        """A capture's updates, a given capacity, and the fate of what was sent stay as they are."""
        rng = self._seeded_by = self.np_random
        run.crossing.redraw(rng, run.now, with_capacity=self._path is None)
        if self._traffic is None:
            run.traffic = synthetic.reshuffled(rng, run.traffic, run.offered)

    def _advance_to_a_decision(self, run: PathRun) -> bool:
        """False if the updates end first."""
        while run.advance():
            run.transmit(run.sender.probes(run.now))
            if (observation := run.sender.observation(run.now)) is not None:
                self._observation = observation
                return run.offered < len(run.traffic.times)
        return False

    def _draw_course(self, loss_seed: int) -> Course:
        rng, traffic, path = self.np_random, self._traffic, self._path
        rate = synthetic.random_rate(rng) if path is None else path.mean_rate
        if traffic is None:
            seconds = float(np.clip(_EPISODE_PACKETS * 8 * PART_BYTES / rate, *_EPISODE_SECONDS))
            traffic = synthetic.camera_traffic(rng, seconds, rate)
        path = path or synthetic.fading_path(rng, traffic.times[-1], rate)
        return Course(traffic, path, self._weights, loss_seed)


class _AreaMeter:
    """Follows a run's deliveries as its time passes."""

    def __init__(
        self,
        spans: dict[str, tuple[float, float]],
        shares: dict[str, float],
        deliveries: list[Update],
    ) -> None:
        self._spans, self._shares, self._deliveries = spans, shares, deliveries
        self._born = {topic: first for topic, (first, _) in spans.items()}
        self._coming: deque[Update] = deque()
        self._time = 0.0

    def ages(self, now: float) -> dict[str, float]:
        return {
            topic: max(now - born, 0.0)
            for topic, born in self._born.items()
            if topic in self._spans
        }

    def until(self, now: float) -> float:
        """The area since the last call."""
        self._coming.extend(self._deliveries)
        self._deliveries.clear()
        area = 0.0
        while self._coming and self._coming[0].received <= now:
            update = self._coming.popleft()
            area += self._rise_until(update.received)
            self._born[update.topic] = update.born
        return area + self._rise_until(now)

    def _rise_until(self, time: float) -> float:
        area = 0.0
        for topic, (first, last) in self._spans.items():
            start, end = max(self._time, first), min(time, last)
            if end > start:
                mean_age = (start + end) / 2 - self._born[topic]
                area += self._shares[topic] * (end - start) * mean_age
        self._time = time
        return area
