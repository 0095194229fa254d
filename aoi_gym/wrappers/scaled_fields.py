"""Inputs of order one for a network, from a model's fields."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space

from aoi_gym.policies.features import scale_fields, scaled_fields_space
from aoi_gym.support.arrays import Array
from aoi_gym.wrappers.base import Passing, VectorPassing


class ScaledFields(gym.ObservationWrapper, Passing, gym.utils.RecordConstructorArgs):
    """Three features for each field of a `Model`, by a fixed formula: no statistics to save.

    Args:
        env: One whose observations are still the bare ones.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.observation_space = scaled_fields_space(env.observation_space.shape)

    def observation(self, observation: Array) -> Array:
        return scale_fields(observation)


class VectorScaledFields(VectorObservationWrapper, VectorPassing):
    """`ScaledFields` for a vector environment.

    Args:
        env: One whose observations are still the bare ones.
    """

    def __init__(self, env: VectorEnv) -> None:
        VectorPassing.__init__(self, env)  # the first parent would refuse same-step reset
        self.single_observation_space = scaled_fields_space(env.single_observation_space.shape)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def step(self, actions: Any) -> Any:
        *step, info = super().step(actions)
        for env in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][env] = scale_fields(info["final_obs"][env])
        return (*step, info)

    def observations(self, observations: Array) -> Array:
        return scale_fields(observations)
