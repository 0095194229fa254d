"""`AoIBlind-v0`, scalar and vector. They hold the link's own environments, and show less."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.envs.batched import RENDERING, SetsLink
from aoi_gym.envs.registration import StorableSpec
from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.link import Link
from aoi_gym.problems.blind.link import BlindLink, blinded
from aoi_gym.support.arrays import Array

_MIXED = BlindLink(Link(0.14, [5, 8]))


def _seeing_link(link: BlindLink | Link | Mapping[str, Any]) -> Link:
    if isinstance(link, Mapping):  # from a stored spec
        link = Link.from_dict(link)
    return (link if isinstance(link, BlindLink) else BlindLink(link)).link


def _of_seeing(name: str) -> Any:
    return property(
        lambda self: getattr(self._seeing, name),
        lambda self, value: setattr(self._seeing, name, value),
    )


class _ShowsLess(SetsLink):
    """The problem and the generator are those of the environment that shows all."""

    _seeing: Any
    _np_random, _np_random_seed = _of_seeing("_np_random"), _of_seeing("_np_random_seed")
    spec = StorableSpec()

    @property
    def link(self) -> BlindLink:
        """The link in force. One that is set takes its place at the next reset."""
        return BlindLink(self._seeing.link)

    @link.setter
    def link(self, link: BlindLink | Link) -> None:
        self._seeing.link = _seeing_link(link)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self._unblinded = self._seeing.reset(seed=seed, options=options)[0]  # for the regret
        return blinded(self._unblinded), {}

    def action_masks(self) -> Array:
        """A switch needs an arrival."""
        return self._seeing.action_masks()


class BlindEnv(_ShowsLess, gym.Env[Array, Any]):
    """`PreemptionEnv` with the observation `(busy, arrival)`, and an empty info.

    Its frames are for people, and show all.
    """

    metadata = RENDERING

    def __init__(self, link: BlindLink | Link = _MIXED, render_mode: str | None = None) -> None:
        self._seeing = PreemptionEnv(_seeing_link(link), render_mode=render_mode)
        self.observation_space = self.link.observation_space
        self.action_space, self.render_mode = self._seeing.action_space, render_mode

    def render(self) -> Any:
        return self._seeing.render()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._unblinded, reward, terminated, truncated, _ = self._seeing.step(action)
        return blinded(self._unblinded), reward, terminated, truncated, {}


class BlindVectorEnv(_ShowsLess, VectorEnv):
    """`settings` are those of `PreemptionVectorEnv`."""

    def __init__(self, num_envs: int = 1, link: BlindLink | Link = _MIXED, **settings: Any) -> None:
        from aoi_gym.envs.vector import PreemptionVectorEnv

        self._seeing = seeing = PreemptionVectorEnv(num_envs, _seeing_link(link), **settings)
        self.num_envs, self.metadata = seeing.num_envs, seeing.metadata
        self.single_observation_space = self.link.observation_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.single_action_space, self.action_space = (
            seeing.single_action_space,
            seeing.action_space,
        )
        self.snapshot, self.restore = seeing.snapshot, seeing.restore

    def step(self, actions: Any) -> Any:
        self._unblinded, rewards, terminated, truncated, info = self._seeing.step(actions)
        shown = {key: value for key, value in info.items() if "final" in key}
        if shown:
            shown["final_info"] = {}
            for env in np.flatnonzero(shown["_final_obs"]):
                shown["final_obs"][env] = blinded(shown["final_obs"][env])
        return blinded(self._unblinded), rewards, terminated, truncated, shown
