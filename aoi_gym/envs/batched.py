"""Gymnasium's seeding and resets, around copies of a problem that step together."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.envs.registration import EPISODE_SLOTS, StorableSpec
from aoi_gym.envs.vector_protocol import (
    checked_mode,
    episode_limit,
    final_info,
    spread_seed,
    with_masks,
)
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of

RENDERING: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}


class Copies(Protocol):
    """`all` has a true flag for each copy, and `chosen` flags some of them."""

    all: Array

    def spaces(self) -> tuple[gym.spaces.Box, gym.Space[Any]]: ...
    def use(self, problem: Any) -> None: ...
    def seed(self, env: int, rng: np.random.Generator) -> None: ...
    def reseed(self, env: int, rng: np.random.Generator) -> None: ...
    def restart(self, chosen: Array) -> None: ...
    def step(self, actions: Any, chosen: Array) -> tuple[Array, dict[str, Array]]: ...
    def observations(self) -> Array: ...
    def info(self) -> dict[str, Array]: ...
    def masks(self) -> Array: ...
    def saved(self) -> Array: ...
    def restore(self, saved: Array) -> None: ...


BatchType = TypeVar("BatchType", bound=Copies)


class SetsLink:
    link: Any

    def set_link(self, link: Any) -> None:
        """Set `link`, for callers that reach only methods, such as SB3's `env_method`."""
        self.link = link


class ChangesProblem(SetsLink, ABC):
    """Gives an environment a `link` that can be set, as `PreemptionEnv`'s can."""

    _next_link: Any = None

    @abstractmethod
    def _in_force(self) -> Any: ...

    @abstractmethod
    def _fitting(self, link: Any) -> Any:
        """The problem that `link` names. It raises if that needs other spaces."""

    @property
    def link(self) -> Any:
        """The problem in force. One that is set takes its place at the next reset."""
        return self._in_force()

    @link.setter
    def link(self, link: Any) -> None:
        self._next_link = self._fitting(link)


class Shell(gym.Env[Array, Any]):
    """What Gymnasium asks of a single environment, whatever it plays."""

    metadata = RENDERING
    spec = StorableSpec()

    def _seed(self, seed: int | None, unknown_options: dict[str, Any] | None = None) -> None:
        warn_of_options(unknown_options or {})
        gym.Env.reset(self, seed=int(seed) if isinstance(seed, np.integer) else seed)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make(..., render_mode='ansi' or 'rgb_array')")
            return None
        return self._rendered(as_text=self.render_mode == "ansi")

    def _rendered(self, as_text: bool) -> Any:
        raise NotImplementedError


class BatchVectorEnv(ChangesProblem, VectorEnv, Generic[BatchType]):
    spec = StorableSpec()

    def __init__(
        self,
        batch: BatchType,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError("to render, pass vectorization_mode='sync' to gym.make_vec")
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.metadata = {"autoreset_mode": self.autoreset_mode, "render_modes": []}
        self._batch, self.num_envs = batch, len(batch.all)
        self._limit = episode_limit(max_episode_steps)
        self.single_observation_space, self.single_action_space = self._batch.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._elapsed = np.zeros(self.num_envs, np.int64)
        self._seeded_by: np.random.Generator | None = None

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Environment i gets `seed + i`. The one option is `reset_mask`."""
        count, options = self.num_envs, dict(options or {})
        chosen = np.array(options.pop("reset_mask", self._batch.all), bool)
        warn_of_options(options)
        first, seeds = spread_seed(seed, chosen, count)
        chosen |= self._seeded_by is None
        self._follow_generator()
        super().reset(seed=first)
        self._seeded_by = self.np_random
        for env, env_seed in enumerate(seeds):
            if env_seed is not None and chosen[env]:
                self._batch.seed(env, gym.utils.seeding.np_random(int(env_seed))[0])
        self._restart(chosen)
        return self._batch.observations(), with_masks(self._batch.info(), chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch, mode = self._batch, self.metadata["autoreset_mode"]
        due = self._elapsed >= self._limit
        if self._seeded_by is None or (mode is AutoresetMode.DISABLED and due.any()):
            raise gym.error.ResetNeeded("call reset() before step(), and after a truncation")
        self._follow_generator()
        costs, info = batch.step(actions, ~due)
        self._elapsed += ~due
        truncated, final = (self._elapsed >= self._limit) & ~due, {}
        if mode is AutoresetMode.SAME_STEP and truncated.any():
            due, final = truncated, final_info(batch.observations(), info, truncated)
        if due.any():
            self._restart(due)
            for key, values in batch.info().items():
                info[key][due] = values[due]
        return (
            batch.observations(),
            -costs,
            ~batch.all,
            truncated,
            with_masks(info, batch.all) | final,
        )

    def action_masks(self) -> Array:
        """Which actions are worth telling apart, one row an environment."""
        return self._batch.masks()

    def snapshot(self) -> Array:
        """The whole state, random streams included, for `restore`."""
        return np.column_stack((self._elapsed, self._batch.saved()))

    def restore(self, snapshot: Array) -> None:
        """Go back to a `snapshot`."""
        self._batch.restore(snapshot[:, 1:])
        self._elapsed[:], self._seeded_by = snapshot[:, 0], self.np_random

    def _restart(self, chosen: Array) -> None:
        if self._next_link is not None and chosen.all():
            self._batch.use(self._next_link)
            self._next_link = None
        elif self._next_link is not None:
            warnings.warn(
                f"the copies share one problem, so {self._next_link} waits until all are reset at "
                "once; call reset(), or make them with vectorization_mode='sync'",
                stacklevel=3,
            )
        self._batch.restart(chosen)
        self._elapsed[chosen] = 0

    def _follow_generator(self) -> None:
        for env in range(self.num_envs if self._seeded_by is not self.np_random else 0):
            self._batch.reseed(env, self.np_random)
        self._seeded_by = self.np_random


def checked_render_mode(mode: str | None) -> str | None:
    return mode if mode is None else one_of("render_mode", mode, RENDERING["render_modes"])


def warn_of_options(options: dict[str, Any]) -> None:
    if options:
        warnings.warn(f"the reset options {list(options)} are unknown and ignored", stacklevel=3)
