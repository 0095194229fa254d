"""`AoIBlind-v0`, scalar and vector. They hold the link's own environments, and show less."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.blind.link import BlindLink, blinded
from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.link import Link
from aoi_gym.support.arrays import Array

_MIXED = BlindLink(Link(0.14, [5, 8]))


def _as_blind(link: BlindLink | Link) -> BlindLink:
    return link if isinstance(link, BlindLink) else BlindLink(link)


class BlindEnv(gym.Env[Array, Any]):
    """`PreemptionEnv` with the observation `(busy, arrival)`, and an empty info."""

    def __init__(self, link: BlindLink | Link = _MIXED) -> None:
        self.link = _as_blind(link)
        self._seeing = PreemptionEnv(self.link.link)
        self.observation_space = self.link.observation_space
        self.action_space = self._seeing.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._seeing.np_random = self.np_random
        return blinded(self._seeing.reset(seed=seed, options=options)[0]), {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, _ = self._seeing.step(action)
        return blinded(observation), reward, terminated, truncated, {}

    def action_masks(self) -> Array:
        """A switch needs an arrival."""
        return self._seeing.action_masks()


class BlindVectorEnv(VectorEnv):
    """`settings` are those of `PreemptionVectorEnv`."""

    def __init__(self, num_envs: int = 1, link: BlindLink | Link = _MIXED, **settings: Any) -> None:
        from aoi_gym.envs.vector import PreemptionVectorEnv

        self.link = _as_blind(link)
        self._seeing = seeing = PreemptionVectorEnv(num_envs, self.link.link, **settings)
        self.num_envs, self.metadata = seeing.num_envs, seeing.metadata
        self.single_observation_space = self.link.observation_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.single_action_space, self.action_space = (
            seeing.single_action_space,
            seeing.action_space,
        )
        self.snapshot, self.restore = seeing.snapshot, seeing.restore

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if self._np_random is not None:  # it was given one, in place of a seed
            self._seeing.np_random, self._np_random = self._np_random, None
        return blinded(self._seeing.reset(seed=seed, options=options)[0]), {}

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self._seeing.step(actions)
        shown = {key: value for key, value in info.items() if "final" in key}
        if shown:
            shown["final_info"] = {}
            for env in np.flatnonzero(shown["_final_obs"]):
                shown["final_obs"][env] = blinded(shown["final_obs"][env])
        return blinded(observations), rewards, terminated, truncated, shown

    def action_masks(self) -> Array:
        """One row an environment."""
        return self._seeing.action_masks()
