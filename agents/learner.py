"""What training needs of an algorithm."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from aoi_gym import Policy
from aoi_gym.support.arrays import Array

Tensors = dict[str, Array]


class Learner(Protocol):
    """Holds the link only to build its environment, and learns from observations and rewards."""

    @property
    def steps(self) -> int: ...

    def learn(self, pause: Callable[[], None]) -> None:
        """Train to the budget, calling `pause` wherever `training_state` is complete."""

    def reseed(self, seed: int) -> None:
        """Restart the learner's own random draws, so that a checkpoint need not hold them."""

    def weights(self) -> Tensors:
        """A copy of what the policy needs."""

    def training_state(self) -> Tensors:
        """The rest of what an identical continuation needs."""

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None: ...

    def policy(self) -> Policy: ...


def derived_seed(*entropy: int) -> int:
    """Environment i is seeded with seed + i, so neighbouring seeds would share most arrivals."""
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])
