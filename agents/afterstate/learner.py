"""`algo="afterstate"`: play with some random actions, keep every slot, and replay them all.

Between arrivals the observation leaves out two things that the learner can remember: the update
that it holds, and how long ago the last one came. The second enters the state only if an update is
held, or if the gaps that it has seen are not memoryless.
"""

from collections.abc import Callable

import numpy as np

from agents.afterstate.replay import Experience, fitted_values
from agents.afterstate.table import HELD, MAX_SOURCES, NO_ACTION, SINCE, Values
from agents.config import RunConfig
from agents.learner import Tensors, derived_seed, meter_for
from aoi_gym import LimitError, Policy
from aoi_gym.adaptive.counts import look_memoryless
from aoi_gym.problems import Problem, kind_of
from aoi_gym.support.arrays import Array
from aoi_gym.wrappers.learner_view import learner_view
from aoi_gym.wrappers.metered import VectorMetered

MAX_KEPT = 2**24
_GROWTH = 1.5  # of the slots, between two replays
_FIRST_REPLAY = 2000
_LONGEST_GAP = 2**14
_MOST_LOOSE = 500_000  # slots that wait to be counted


class AfterstateLearner:
    def __init__(self, problem: Problem, config: RunConfig) -> None:
        kind = kind_of(problem)
        if (sources := learner_view(kind).source_count or 1) > MAX_SOURCES:
            raise LimitError(
                f"afterstate takes up to {MAX_SOURCES} sources, got {sources}; use algo='ppo'"
            )
        self.steps_an_update = float(config.rollout)
        self._link, self._config, self.meter = problem, config, meter_for(config)
        self._rate, count = (config.hyperparameters[key] for key in ("exploration", "n_envs"))
        self._native = kind.vector_env(count, max_episode_steps=-1)
        self._env = VectorMetered(self._native, self.meter)
        self._rng = np.random.default_rng(config.seed)
        self._values = values_for(problem, np.empty(0, np.int64), np.empty(0))
        self._seen = self._as_rows(self._env.reset(seed=derived_seed(config.seed))[0])
        self._held, self._since = np.zeros((2, count), np.int64)
        self._gaps = np.zeros(_LONGEST_GAP)  # how often each was seen, from 1 up
        self._parts: list[Experience] = []
        self._replay_at = _FIRST_REPLAY

    @property
    def steps(self) -> int:
        return self.meter.used

    def learn(self, pause: Callable[[], None]) -> None:
        count, options = self._env.num_envs, self._options()[0]
        while self.meter.left >= count:
            if self.steps >= self._replay_at:
                self._replay()
            if self.steps % _MOST_LOOSE < count:
                self._kept()
            pause()
            options = self._play_slot(options)
        self._replay()

    def _play_slot(self, options: Array) -> Array:
        seen, count = self._seen, len(options)
        actions = np.zeros(count, np.int64)
        if (deciding := np.flatnonzero(options[:, 1:].any(axis=1))).size:
            open_keys, draws = (
                options[deciding],
                self._rng.random((len(deciding), options.shape[1] + 1)),
            )
            any_open = (draws[:, 1:] + (open_keys != NO_ACTION)).argmax(axis=1)
            greedy = self._values.greedy(seen[deciding], open_keys)
            actions[deciding] = np.where(draws[:, 0] < self._rate, any_open, greedy)
        clocks = np.zeros((count, 2), np.int64)
        clocks[:, 0] = self._since * (self._held == 0)
        observations, rewards = self._env.step(actions)[:2]
        self._seen = self._as_rows(observations)
        if not self._values.has_rows:
            _, remaining, _, arrival = seen[:, 0].T
            quiet = self._seen[:, 0, 3] == 0
            np.add.at(self._gaps, np.minimum(self._since[~quiet], _LONGEST_GAP - 1), 1)
            self._since = (self._since + 1) * quiet
            if self._values.buffer:
                latest = np.where(arrival > 0, arrival * (actions == 0), self._held)
                self._held = latest * ((remaining > 0) & quiet)
        following, clocks[:, 1] = self._options()
        taken = options[np.arange(count), actions]
        self._parts.append(
            Experience(
                states=taken,
                options=following,
                clocks=clocks,
                costs=-rewards,
                counts=np.ones(count),
            )
        )
        return following

    def _options(self) -> tuple[Array, Array]:
        """The keys, and the slots since an arrival where they leave that out."""
        options, holds = self._values.options(self._seen), self._held > 0
        if self._values.buffer:
            options[:, 0] += HELD * self._held + SINCE * (self._since * holds)
        return options, self._since * ~holds

    def _as_rows(self, observations: Array) -> Array:
        return observations.reshape(len(observations), -1, 4).astype(np.int64)

    def _kept(self) -> Experience | None:
        if self._parts:
            self._parts = [Experience.joined(self._parts)]
            if len(self._parts[0].states) > MAX_KEPT:
                raise LimitError(
                    f"over {MAX_KEPT:,} different slots are kept; use algo='ppo' on this link"
                )
        return self._parts[0] if self._parts else None

    def _replay(self) -> None:
        self._replay_at = int(_GROWTH * self.steps)
        if (kept := self._kept()) is not None:
            kept = kept.with_clocks(not self._gaps_look_memoryless())
            self._values = values_for(self._link, *fitted_values(kept, self._values.of))

    def _gaps_look_memoryless(self) -> bool:
        seen = np.flatnonzero(self._gaps)
        return look_memoryless(seen + 1.0, self._gaps[seen])

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def weights(self) -> Tensors:
        known = np.isfinite(self._values.values)
        return {"keys": self._values.keys[known], "values": self._values.values[known]}

    def training_state(self) -> Tensors:
        kept = Experience.joined(self._parts)._asdict() if self._parts else {}
        memory = {"seen": self._seen, "held": self._held, "since": self._since, "gaps": self._gaps}
        replay_at = np.array([self._replay_at])
        return kept | memory | {"environment": self._native.snapshot(), "replay_at": replay_at}

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None:
        state = training_state
        self._values = values_for(self._link, weights["keys"], weights["values"])
        self._native.restore(state["environment"])
        self._seen, self._held, self._since = state["seen"], state["held"], state["since"]
        self._gaps, self._replay_at = state["gaps"].copy(), int(state["replay_at"][0])
        self._parts = [Experience(*(state[name] for name in Experience._fields))] if steps else []

    def policy(self) -> Policy:
        return policy_from_weights(self._link, self._config, self.weights())

    def in_use(self, policy: Policy) -> dict[Policy, float]:
        return {self._values.exploring_policy(self._rate): 1.0}


def values_for(problem: Problem, keys: Array, values: Array) -> Values:
    """Of `problem` it uses only whether there is a buffer, a price, or a row for each source."""
    view = learner_view(kind_of(problem))
    if view.source_count is not None:
        return Values(keys, values, buffer=False, may_wait=True, has_rows=True)
    sender = view.known_to_learners()
    return Values(keys, values, sender["buffer"], may_wait=sender["price"] > 0, has_rows=False)


def policy_from_weights(problem: Problem, config: RunConfig, weights: Tensors) -> Policy:
    return values_for(problem, weights["keys"], weights["values"]).greedy_policy()
