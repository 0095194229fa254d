"""Inputs of order one for a network."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper
from gymnasium.vector.utils import batch_space

from aoi_gym.policies.features import scale, scale_fields, scaled_fields_space, scaled_space
from aoi_gym.support.arrays import Array
from aoi_gym.wrappers.base import Passing, VectorPassing


def _max_size(space: Any) -> float:
    if not isinstance(space, gym.spaces.Box) or space.shape[-1:] != (4,):
        raise ValueError(f"scaling needs the bare observation space, got {space}; scale only once")
    return float(space.high[..., -1].max())


class ScaledObservation(gym.ObservationWrapper, Passing, gym.utils.RecordConstructorArgs):
    """Six features, from the observation and its space's bound alone: no statistics to save.

    Args:
        env: One whose observations are still the bare ones. Several sources get a row each.

    Raises:
        ValueError: Its observations are something else.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.max_size = _max_size(env.observation_space)
        self.observation_space = scaled_space(env.observation_space.shape)

    def observation(self, observation: Array) -> Array:
        return scale(observation, self.max_size)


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


class _VectorScaled(VectorObservationWrapper, VectorPassing):
    def __init__(self, env: VectorEnv, space: gym.Space[Any]) -> None:
        VectorPassing.__init__(self, env)  # the first parent would refuse same-step reset
        self.single_observation_space = space
        self.observation_space = batch_space(space, env.num_envs)

    def step(self, actions: Any) -> Any:
        *step, info = super().step(actions)
        for env in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][env] = self.observations(info["final_obs"][env])
        return (*step, info)


class VectorScaledObservation(_VectorScaled):
    """`ScaledObservation` for a vector environment.

    Args:
        env: One whose observations are still the bare ones.

    Raises:
        ValueError: Its observations are something else.
    """

    def __init__(self, env: VectorEnv) -> None:
        self.max_size = _max_size(env.single_observation_space)
        super().__init__(env, scaled_space(env.single_observation_space.shape))

    def observations(self, observations: Array) -> Array:
        return scale(observations, self.max_size)


class VectorScaledFields(_VectorScaled):
    """`ScaledFields` for a vector environment.

    Args:
        env: One whose observations are still the bare ones.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, scaled_fields_space(env.single_observation_space.shape))

    def observations(self, observations: Array) -> Array:
        return scale_fields(observations)
