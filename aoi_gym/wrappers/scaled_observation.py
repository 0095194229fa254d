"""Inputs of order one for a network."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space

from aoi_gym.policies.features import scale, scaled_space
from aoi_gym.support.arrays import Array


def _max_size(space: Any) -> float:
    if not isinstance(space, gym.spaces.Box) or space.shape != (4,):
        raise ValueError(f"scaling needs the bare observation space, got {space}; scale only once")
    return float(space.high[-1])


class ScaledObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Six features, from the observation and its space's bound alone: no statistics to save.

    Args:
        env: One whose observations are still those of a single source.

    Raises:
        ValueError: Its observations are something else.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.max_size = _max_size(env.observation_space)
        self.observation_space = scaled_space()

    def observation(self, observation: Array) -> Array:
        return scale(observation, self.max_size)


class VectorScaledObservation(VectorObservationWrapper):
    """`ScaledObservation` for a vector environment.

    Args:
        env: One whose observations are still those of a single source.

    Raises:
        ValueError: Its observations are something else.
    """

    def __init__(self, env: VectorEnv) -> None:
        VectorWrapper.__init__(self, env)  # the parent would refuse same-step reset
        self.max_size = _max_size(env.single_observation_space)
        self.single_observation_space = scaled_space()
        self.observation_space = batch_space(scaled_space(), env.num_envs)

    def step(self, actions: Any) -> Any:
        *step, info = super().step(actions)
        for env in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][env] = scale(info["final_obs"][env], self.max_size)
        return (*step, info)

    def observations(self, observations: Array) -> Array:
        return scale(observations, self.max_size)
