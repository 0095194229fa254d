"""What our wrappers pass on from the environment within, which Gymnasium's own do not."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv, VectorWrapper

from aoi_gym.envs.vector_protocol import action_masks_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.moved import upgraded_by


class Passing(gym.Wrapper):
    def action_masks(self) -> Array:
        """Those of the environment within."""
        return self.env.get_wrapper_attr("action_masks")()


class VectorPassing(VectorWrapper):
    __setstate__ = upgraded_by("vector_wrapper")

    def __init__(self, env: VectorEnv) -> None:
        VectorWrapper.__init__(self, env)
        self.autoreset_mode: Any = env.metadata.get("autoreset_mode")

    def action_masks(self) -> Array:
        """Those of the environment within, one row a copy."""
        return action_masks_of(self.env)
