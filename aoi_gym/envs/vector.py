"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.arrays import Array
from aoi_gym.checks import whole_number
from aoi_gym.envs import vector_kernels as kernels
from aoi_gym.envs.draws import Source, new_counter
from aoi_gym.envs.registration import EPISODE_SLOTS, bad_action, choose_link, observation_space
from aoi_gym.envs.vector_kernels import AGE, ARRIVAL, COUNTER, ELAPSED
from aoi_gym.errors import LimitError
from aoi_gym.link import Link

MAX_ENVS = 2**22
Step = tuple[Array, Array, Array, Array, dict[str, Any]]
_INT64, _FLOAT32, _BOOL = np.dtype(np.int64), np.dtype(np.float32), np.dtype(bool)


class PreemptionVectorEnv(VectorEnv):
    """`num_envs` copies of `PreemptionEnv`, with the trajectories that `SyncVectorEnv` gives.

    It resets in the step after a truncation. That step has reward 0: keep it out of averages.

    Args:
        max_episode_steps: Slots until truncation; -1 or None for never.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        link: Link | None = None,
        *,
        max_episode_steps: int | None = EPISODE_SLOTS,
        render_mode: str | None = None,
        defaults: dict[str, Any] | None = None,
        **link_keywords: Any,
    ) -> None:
        if render_mode is not None or link_keywords.pop("trace", None) is not None:
            raise ValueError(
                "the native vector environment takes no trace and no render_mode; "
                "pass vectorization_mode='sync' to gym.make_vec"
            )
        self.num_envs = whole_number("num_envs", num_envs)
        if self.num_envs > MAX_ENVS:
            raise LimitError(f"num_envs may be at most {MAX_ENVS:,}, got {num_envs}")
        self.link = choose_link(link, defaults, link_keywords)
        endless = max_episode_steps is None or max_episode_steps == -1
        self._limit = 2**62 if endless else whole_number("max_episode_steps", max_episode_steps)
        self.single_observation_space = observation_space(self.link.max_size)
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._source = Source.of(self.link)
        self._state = np.zeros((kernels.FIELDS, self.num_envs), np.int64)
        self._started = self._some_ended = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Environment i gets `seed + i`. `options={"reset_mask": flags}` resets only some."""
        count = self.num_envs
        chosen = np.array((options or {}).get("reset_mask", np.ones(count)), bool)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + count)
        if chosen.shape != (count,) or (seed is not None and len(seed) != count):
            raise ValueError(f"need {count} seeds or reset flags, got {seed} and {chosen}")
        counters = self._state[COUNTER].view(np.uint64)
        if not self._started:
            counters[:] = np.random.default_rng().integers(2**64, size=count, dtype=np.uint64)
            chosen[:], self._started = True, True
        for env, own_seed in enumerate(seed if seed is not None else ()):
            if own_seed is not None and chosen[env]:
                counters[env] = new_counter(gym.utils.seeding.np_random(int(own_seed))[0])
        kernels.restart(self._state, chosen, *self._source, self.link.min_size)
        self._some_ended = bool(self._ended().any())
        info = {
            "age": self._state[AGE] * chosen,
            "delivered": np.zeros(count, bool),
            "preempted": np.zeros(count, bool),
        }
        return self._observe(), info | {f"_{key}": chosen.copy() for key in info}

    def step(self, actions: Any) -> Step:
        count = self.num_envs
        actions = self._as_actions(actions)
        due = self._due_for_reset() if self._some_ended else None
        observations, rewards = np.empty((count, 4), _FLOAT32), np.empty(count)
        ages, flags = np.empty(count, _INT64), np.empty((7, count), _BOOL)
        filled, sizes, gaps, loss = self._source
        ended = kernels.step_slots(
            self._state, actions, filled, sizes, gaps, loss, self._limit,
            observations, rewards, ages, flags,
        )  # fmt: skip
        if ended < 0:
            raise bad_action(int(actions[kernels.first_bad_action(actions)]))
        self._some_ended = ended > 0
        if due is not None:
            chosen = self._autoreset(*due)
            observations, ages = self._observe(), self._state[AGE].copy()
            rewards[chosen], flags[:4, chosen] = 0.0, False
        info = {
            "age": ages, "_age": flags[4],
            "delivered": flags[2], "_delivered": flags[5],
            "preempted": flags[3], "_preempted": flags[6],
        }  # fmt: skip
        return observations, rewards, flags[0], flags[1], info

    def step_to_decisions(self, actions: Any, patience: int) -> Step:
        """The step of `wrappers.VectorDecisionSteps`."""
        actions = self._as_actions(actions)
        if (bad := kernels.first_bad_action(actions)) >= 0:
            raise bad_action(int(actions[bad]))
        due = self._due_for_reset() if self._some_ended else None
        rewards, slots = np.empty(self.num_envs), np.empty(self.num_envs, np.int64)
        kernels.step_to_decisions(
            self._state, actions, *self._source, self._limit, patience, rewards, slots
        )
        if due is not None:
            chosen = self._autoreset(*due)
            rewards[chosen], slots[chosen] = 0.0, 0
        truncated = self._ended()
        self._some_ended = bool(truncated.any())
        info = {"age": self._state[AGE].copy(), "slots": slots}
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return self._observe(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def snapshot(self) -> Array:
        """The whole state, random streams included, for `restore`."""
        return self._state.copy()

    def restore(self, snapshot: Array) -> None:
        self._state[:] = snapshot
        self._started, self._some_ended = True, bool(self._ended().any())

    def action_masks(self) -> Array:
        """`PreemptionEnv.action_masks`, one row an environment."""
        return np.column_stack((np.ones(self.num_envs, bool), self._state[ARRIVAL] > 0))

    def _as_actions(self, actions: Any) -> Array:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,):
            raise ValueError(f"need actions of shape ({self.num_envs},), got shape {given.shape}")
        if given.dtype is _INT64 and given.flags.carray:
            return given
        if not (valid := (given == 0) | (given == 1)).all():
            raise bad_action(given[~valid].tolist()[0])
        return given.astype(np.int64)

    def _ended(self) -> Array:
        return self._state[ELAPSED] >= self._limit

    def _due_for_reset(self) -> tuple[Array, Array]:
        return self._ended(), self._state[COUNTER].copy()

    def _autoreset(self, chosen: Array, counters: Array) -> Array:
        """The kernels step every environment; take that back for those that had ended."""
        np.copyto(self._state[COUNTER], counters, where=chosen)
        kernels.restart(self._state, chosen, *self._source, self.link.min_size)
        self._some_ended = bool(self._ended().any())
        return chosen

    def _observe(self) -> Array:
        observations = np.empty((self.num_envs, 4), _FLOAT32)
        kernels.observe(self._state, observations)
        return observations
