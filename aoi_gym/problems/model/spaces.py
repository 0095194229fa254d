"""A model's observations and actions, as its environments have them."""

from collections.abc import Sequence

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.support.arrays import Array


def spaces_of(slot: Slot) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
    observations = gym.spaces.Box(-AGE_LIMIT, AGE_LIMIT, (len(slot.fields),), np.float32)
    return observations, gym.spaces.Discrete(len(slot.actions))


def as_observations(states: State | Sequence[State] | Array) -> Array:
    return np.maximum(np.minimum(np.array(states, np.float32), AGE_LIMIT), -AGE_LIMIT)


def action_meanings(slot: Slot) -> str:
    return " or ".join(f"{index} ({name})" for index, name in enumerate(slot.actions))
