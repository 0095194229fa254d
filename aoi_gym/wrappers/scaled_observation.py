"""Inputs of order one for a network."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space

from aoi_gym.arrays import Array

FEATURES = 6
_BOUND = 40.0  # above 2 * log(2^24)


def scale(observations: Array, max_size: float) -> Array:
    """Logarithms of age, size and arrival, the two times left, and their ratio."""
    age, remaining, size, arrival = np.moveaxis(np.asarray(observations, np.float32), -1, 0)
    unit = np.float32(max_size + 1)
    features = (
        2 * np.log((age + 1) / unit) - 1,
        2 * np.log((size + 1) / unit) + 1,
        2 * np.log((arrival + 1) / unit) + 1,
        4 * remaining / unit - 2,
        4 * (arrival - remaining) / unit,
        np.log((arrival + 1) / (remaining + 1)),
    )
    return np.clip(np.stack(features, axis=-1), -_BOUND, _BOUND)


def scaled_space() -> gym.spaces.Box:
    return gym.spaces.Box(-_BOUND, _BOUND, (FEATURES,), np.float32)


def _max_size(space: Any) -> float:
    if not isinstance(space, gym.spaces.Box) or space.shape != (4,):
        raise ValueError(f"scaling needs the bare observation space, got {space}; scale only once")
    return float(space.high[-1])


class ScaledObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Six features, from the observation and its space's bound alone: no statistics to save."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.max_size = _max_size(env.observation_space)
        self.observation_space = scaled_space()

    def observation(self, observation: Array) -> Array:
        return scale(observation, self.max_size)


class VectorScaledObservation(VectorObservationWrapper):
    """`ScaledObservation` for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.max_size = _max_size(env.single_observation_space)
        self.single_observation_space = scaled_space()
        self.observation_space = batch_space(scaled_space(), env.num_envs)

    def observations(self, observations: Array) -> Array:
        return scale(observations, self.max_size)
