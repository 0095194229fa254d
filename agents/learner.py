"""What training needs of an algorithm."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from agents.config import RunConfig
from aoi_gym import Policy
from aoi_gym.envs.vector_kernels import ELAPSED
from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.base import trusted
from aoi_gym.support.arrays import Array
from aoi_gym.support.moved import moved_names
from aoi_gym.wrappers.metered import Meter

Tensors = dict[str, Array]


class Learner(Protocol):
    """Holds the link only to build its environment, and learns from observations and rewards."""

    meter: Meter
    steps_an_update: float

    @property
    def steps(self) -> int: ...

    def learn(self, pause: Callable[[], None]) -> None:
        """Train to the budget, calling `pause` wherever `training_state` is complete.

        It may end with the meter's `BudgetSpent`.
        """

    def reseed(self, seed: int) -> None:
        """Restart the learner's own random draws, so that a checkpoint need not hold them."""

    def weights(self) -> Tensors:
        """A copy of what the policy needs."""

    def training_state(self) -> Tensors:
        """The rest of what an identical continuation needs."""

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None: ...

    def policy(self) -> Policy: ...

    def in_use(self, policy: Policy) -> dict[Policy, float] | None:
        """What it plays from now on, exploration included, each with its share of the slots.

        `policy` is what `policy()` has just returned. None if that cannot be scored.
        """


class Exploring(Policy):
    """`greedy`, but with the chance `rate` any of the `actions` at random."""

    def __init__(
        self, greedy: Policy, rate: float, takes_idle_arrivals: bool, actions: int = 2
    ) -> None:
        self._actions = actions
        self._greedy, self._rate, self._takes_idle = greedy, rate, takes_idle_arrivals
        self.query_cost = greedy.query_cost

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        greedy = self._greedy.switch_probability(age, remaining, size, arrival)
        chance = (1 - self._rate) * greedy + self._rate / 2
        return np.where(self._takes_idle & (remaining == 0), 1.0, chance)

    @trusted
    def action_probabilities(self, observations: Array) -> Array:
        greedy = np.eye(self._actions)[self._greedy.predict(observations)[0]]
        return (1 - self._rate) * greedy + self._rate / self._actions


class ObservationRule(Policy):
    """A rule on whole observations, which fits a link as well as any other problem."""

    @abstractmethod
    def action_probabilities(self, observations: Array) -> Array:
        """[observation, action]."""

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        return self.action_probabilities(np.column_stack((age, remaining, size, arrival)))[:, 1]

    def for_several_sources(self) -> Any:
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        seen = np.asarray(observation)
        chances = self.action_probabilities(seen.reshape(-1, seen.shape[-1]))
        return drawn_actions(chances, self._rng).reshape(seen.shape[:-1]), None


def meter_for(config: RunConfig) -> Meter:
    return Meter(config.slots or math.inf)


def uncounted_slots(config: RunConfig, steps: int, training_state: Tensors) -> int:
    """Those of a checkpoint from before slots were stored."""
    return steps if config.plain else int(training_state["environment"][ELAPSED].sum())


def derived_seed(*entropy: int) -> int:
    """Environment i is seeded with seed + i, so neighbouring seeds would share most arrivals."""
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])


__getattr__ = moved_names(__name__)
