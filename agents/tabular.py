"""Average-cost Q-learning on decision steps, compiled.

With reward r over t slots, the error of a step from (s, a) to s' is

    r + age * t + max Q(s') - Q(s, a),

where `age` estimates the greedy policy's average age. Q moves towards its target, and `age`
moves so that the mean error is zero (differential Q-learning: Wan, Naik and Sutton, 2021).
"""

from collections.abc import Callable

import numpy as np

from agents.config import RunConfig
from agents.learner import Exploring, Tensors, derived_seed, meter_for
from aoi_gym import LimitError, Link, Policy, PreemptionVectorEnv, as_policy
from aoi_gym.policies.base import trusted
from aoi_gym.policies.features import as_observations
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, kernel
from aoi_gym.wrappers import VectorDecisionSteps
from aoi_gym.wrappers.metered import VectorMetered

MAX_STATES = 2**23
_EMPTY = -1


class TablePolicy(Policy):
    """Greedy in a Q table. Where an action was never tried, only an idle link switches."""

    query_cost = 4

    def __init__(self, keys: Array, values: Array, visits: Array, may_wait: bool) -> None:
        if keys.ndim != 1 or not values.shape == visits.shape == (len(keys), 2):
            raise ValueError(f"the table's shapes {keys.shape} and {values.shape} do not match")
        idle = keys >> 24 & 0xFFF == 0
        unusual = np.where(
            idle, may_wait & (values[:, 1] < values[:, 0]), values[:, 1] > values[:, 0]
        )
        unusual &= (visits > 0).all(axis=1)
        self._unusual = np.append(np.sort(keys[unusual]), np.iinfo(np.int64).max)

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        keys = _keys(as_observations(age, remaining, size, arrival))
        return (remaining == 0) ^ _is_among(self._unusual, keys)


class TabularLearner:
    def __init__(self, link: Link, config: RunConfig) -> None:
        self._config, settings = config, config.hyperparameters
        self._native = PreemptionVectorEnv(settings["n_envs"], link, max_episode_steps=None)
        self.meter = meter_for(config)
        self._env = VectorDecisionSteps(VectorMetered(self._native, self.meter))
        self._observations = self._env.reset(seed=derived_seed(config.seed))[0]
        self._rng = np.random.default_rng(config.seed)
        self._average_age = 0.0
        self.steps, self.steps_an_update = 0, float(config.rollout)
        self._rebuild(np.empty(0, np.int64), np.empty((0, 2)), np.empty((0, 2)))

    def learn(self, pause: Callable[[], None]) -> None:
        settings, count = self._config.hyperparameters, self._env.num_envs
        while self.steps < self._config.steps:
            pause()
            if 2 * (self._used + 2 * count) > len(self._table_keys):
                self._rebuild(**self.weights())
            rows = self._rows(self._observations)
            actions = _explore(self._values, rows, self._rng.random(count), settings["exploration"])
            self._observations, rewards, _, _, info = self._env.step(actions)
            slots = info["slots"]
            if self.steps == 0:
                self._average_age = -rewards.sum() / slots.sum()
            error = _update(
                self._values,
                self._visits,
                rows,
                actions,
                rewards + self._average_age * slots,
                self._rows(self._observations),
                settings["step_size"],
            )
            self.steps += count
            gain = settings["step_size"] / (settings["step_size"] + self.steps / count)
            self._average_age -= gain * error / slots.sum()

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def weights(self) -> Tensors:
        used = np.flatnonzero(self._table_keys != _EMPTY)
        used = used[np.argsort(self._table_keys[used])]
        return {
            "keys": self._table_keys[used],
            "values": self._values[used],
            "visits": self._visits[used],
        }

    def training_state(self) -> Tensors:
        return {
            "environment": self._native.snapshot(),
            "observations": self._observations,
            "average_age": np.array([self._average_age]),
        }

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None:
        self.steps = steps
        self._rebuild(**weights)
        self._native.restore(training_state["environment"])
        self._observations = training_state["observations"].reshape(self._observations.shape)
        self._average_age = float(training_state["average_age"][0])

    def policy(self) -> Policy:
        return TablePolicy(**self.weights(), may_wait=not self._env.takes_idle_arrivals)

    def in_use(self, policy: Policy) -> dict[Policy, float]:
        switching = np.sort(self._table_keys[self._values[:, 1] > self._values[:, 0]])
        switching = np.append(switching, np.iinfo(np.int64).max)
        greedy = as_policy(lambda seen: _is_among(switching, _keys(seen)))
        rate = self._config.hyperparameters["exploration"]
        return {Exploring(greedy, rate, self._env.takes_idle_arrivals): 1.0}

    def _rows(self, observations: Array) -> Array:
        rows, added = _find_rows(self._table_keys, _keys(observations))
        self._used += added
        return rows

    def _rebuild(self, keys: Array, values: Array, visits: Array) -> None:
        """Move the entries to a hash table with room to spare."""
        if len(keys) > MAX_STATES:
            raise LimitError(
                f"the table has grown past {MAX_STATES:,} states; use algo='ppo' on this link"
            )
        capacity = 1 << (4 * (len(keys) + 2 * self._env.num_envs)).bit_length()
        self._table_keys = np.full(capacity, _EMPTY)
        self._values, self._visits = np.zeros((capacity, 2)), np.zeros((capacity, 2))
        rows, self._used = _find_rows(self._table_keys, keys)
        self._values[rows], self._visits[rows] = values, visits


def _is_among(listed: Array, keys: Array) -> Array:
    """`listed` is sorted, and ends above every key."""
    return listed[np.searchsorted(listed, keys)] == keys


def policy_from_weights(link: Link, config: RunConfig, weights: Tensors) -> Policy:
    return TablePolicy(weights["keys"], weights["values"], weights["visits"], link.price > 0)


@inlined
def _bin(value: np.float32, exact_below: int) -> int:
    """Small numbers are exact; larger ones get 16 bins a doubling. Saved runs rely on this."""
    number, shift = np.int64(value), 0
    if number < exact_below:
        return int(number)
    while number >> shift >= 32:
        shift += 1
    return int(exact_below + 16 * shift + (number >> shift) - 16)


@kernel
def _keys(observations: Array) -> Array:
    keys = np.empty(len(observations), np.int64)
    for env in range(len(keys)):
        key = _bin(observations[env, 0], 64)
        for field in range(1, 4):
            key = key << 12 | _bin(observations[env, field], 256)
        keys[env] = key
    return keys


@kernel
def _find_rows(table: Array, keys: Array) -> tuple[Array, int]:
    """Each key's row in an open-addressed table, and how many were new."""
    rows, added, mask = np.empty(len(keys), np.int64), 0, len(table) - 1
    for index in range(len(keys)):
        row = (keys[index] * 0x2545F4914F6CDD1D >> 38) & mask
        while table[row] != keys[index]:
            if table[row] == _EMPTY:
                table[row] = keys[index]
                added += 1
            else:
                row = (row + 1) & mask
        rows[index] = row
    return rows, added


@kernel
def _explore(values: Array, rows: Array, draws: Array, exploration: float) -> Array:
    actions = np.empty(len(rows), np.int64)
    for env in range(len(rows)):
        greedy = values[rows[env], 1] > values[rows[env], 0]
        actions[env] = greedy ^ (draws[env] < exploration / 2)
    return actions


@kernel
def _update(
    values: Array,
    visits: Array,
    rows: Array,
    actions: Array,
    rewards: Array,
    next_rows: Array,
    step_size: float,
) -> float:
    """One Q-learning step for each environment. Returns the sum of the errors."""
    total = 0.0
    for env in range(len(rows)):
        row, action, following = rows[env], actions[env], next_rows[env]
        error = rewards[env] + max(values[following, 0], values[following, 1]) - values[row, action]
        values[row, action] += error * step_size / (step_size + visits[row, action])
        visits[row, action] += 1
        total += error
    return total
