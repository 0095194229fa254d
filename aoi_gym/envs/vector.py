"""The native vector environment behind `gym.make_vec`."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.draws import STRIDE, DrawTables, new_counter
from aoi_gym.envs import vector_kernels as kernels
from aoi_gym.envs.arguments import (
    bad_action,
    choose_link,
    fitting_link,
    observation_space,
    start_state,
)
from aoi_gym.envs.batched import SetsLink
from aoi_gym.envs.registration import EPISODE_SLOTS, StorableSpec
from aoi_gym.envs.unseen import draw_secrets, draw_waits
from aoi_gym.envs.vector_kernels import (
    AGE,
    ARRIVAL,
    ARRIVAL_SECRET,
    COUNTER,
    DELIVERED,
    ELAPSED,
    HELD_SECRET,
    IN_SERVICE,
    PREEMPTED,
    REMAINING,
    SECRET,
    SENT,
    TERMINATED,
    TRUNCATED,
    WAIT,
    WHOLE_WAIT,
)
from aoi_gym.envs.vector_protocol import (
    checked_mode,
    episode_limit,
    final_info,
    spread_seed,
    with_masks,
)
from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import LimitError
from aoi_gym.support.moved import upgraded_by

MAX_ENVS = 2**22
Step = tuple[Array, Array, Array, Array, dict[str, Any]]
_INT64, _FLOAT32, _BOOL = np.dtype(np.int64), np.dtype(np.float32), np.dtype(bool)


class PreemptionVectorEnv(SetsLink, VectorEnv):
    """`num_envs` copies of `PreemptionEnv`, with the trajectories that `SyncVectorEnv` gives.

    Args:
        num_envs: How many.
        link: The link that they share; or give its keywords.
        max_episode_steps: Slots until truncation; -1 or None for never.
        autoreset_mode: One of Gymnasium's `AutoresetMode`. By default an environment resets in
            the step after a truncation. That step has reward 0: keep it out of averages.
        render_mode: Must be None; `vectorization_mode="sync"` renders.
        defaults, link_keywords: As for `PreemptionEnv`.

    Raises:
        LimitError: There are more than 2^22 environments.
    """

    __setstate__ = upgraded_by("vector_env")

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    spec = StorableSpec()

    def __init__(
        self,
        num_envs: int = 1,
        link: Link | None = None,
        *,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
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
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._link = self._next_link = choose_link(link, defaults, link_keywords)
        self._limit = episode_limit(max_episode_steps)
        self.single_observation_space = observation_space(self._link)
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._draws = DrawTables.of(self._link)
        # Links that were replaced, each with the environments that have not been reset since.
        self._outgoing: list[tuple[Link, DrawTables, Array]] = []
        self._state = np.zeros((kernels.FIELDS, self.num_envs), np.int64)
        self._seeded_by: np.random.Generator | None = None  # None until the first reset
        self._some_ended = False

    @property
    def link(self) -> Link:
        """The newest link in force. Each environment takes one that is set at its next reset."""
        return self._link

    @link.setter
    def link(self, link: Link) -> None:
        self._next_link = fitting_link(link, self.single_observation_space)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Environment i gets `seed + i`. The options are `reset_mask`, and `state` for them all."""
        count, start = self.num_envs, start_state(options, self._next_link, also=("reset_mask",))
        chosen = np.array((options or {}).get("reset_mask", np.ones(count)), bool)
        first_seed, seeds = spread_seed(seed, chosen, count)
        chosen |= self._seeded_by is None
        if self._seeded_by is not self.np_random:
            self._redraw_future()
        super().reset(seed=first_seed)
        self._seeded_by = self.np_random
        counters = self._state[COUNTER].view(np.uint64)
        for env, own_seed in enumerate(seeds):
            if own_seed is not None and chosen[env]:
                counters[env] = new_counter(gym.utils.seeding.np_random(int(own_seed))[0])
        self._restart(chosen)
        if start is not None:
            for field, value in zip((AGE, REMAINING, IN_SERVICE, ARRIVAL), start, strict=False):
                self._state[field, chosen] = value
            self._redraw_unseen(self._link, chosen, counters[chosen] - STRIDE)
        events = {"delivered": np.zeros(count, bool), "preempted": np.zeros(count, bool)}
        return self._observe(), with_masks({"age": self._state[AGE], **events}, chosen)

    def step(self, actions: Any) -> Step:
        return self._step(self._play_slot, actions)

    def step_to_decisions(self, actions: Any, patience: int) -> Step:
        """The step of `wrappers.VectorDecisionSteps`."""
        return self._step(self._play_to_decisions, actions, patience)

    def snapshot(self) -> Array:
        """The whole state, random streams included, for `restore`."""
        return self._state.copy()

    def restore(self, snapshot: Array) -> None:
        """Go back to a `snapshot`. One from an earlier version lacks fields that were then 0."""
        self._state[: len(snapshot)], self._state[len(snapshot) :] = snapshot, 0
        self._seeded_by, self._some_ended = self.np_random, bool(self._ended().any())

    def action_masks(self) -> Array:
        """`PreemptionEnv.action_masks`, one row an environment."""
        return np.column_stack((np.ones(self.num_envs, bool), self._state[ARRIVAL] > 0))

    def _step(self, play: Callable[..., Step], actions: Any, *settings: int) -> Step:
        actions = self._as_actions(actions)
        if self._np_random is not self._seeded_by:
            self._redraw_future()
        if self._some_ended or self._outgoing:
            step = self._step_with_care(play, actions, *settings)
        else:
            step = play(self._state, self._link, self._draws, actions, *settings)
        if self._some_ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, _, _, ended, info = step
            final = final_info(observations, info, ended)
            self._reset_within(step, ended)
            info |= final
        return step

    def _step_with_care(self, play: Callable[..., Step], actions: Array, *settings: int) -> Step:
        """The kernels step all environments on one link; take that back where it was wrong."""
        due, before = self._ended(), self._state.copy()
        if self._some_ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"environment {due.argmax()} was truncated; reset it with "
                "options={'reset_mask': truncated}"
            )
        step = play(self._state, self._link, self._draws, actions, *settings)
        for link, draws, members in self._outgoing:
            state = before.copy()
            other = play(state, link, draws, actions, *settings)
            self._state[:, members] = state[:, members]
            pairs = zip(
                (*step[:4], *step[4].values()), (*other[:4], *other[4].values()), strict=True
            )
            for result, correct in pairs:
                result[members] = correct[members]
        if due.any():
            self._state[COUNTER, due] = before[COUNTER, due]
            self._reset_within(step, due)
            step[1][due], step[3][due] = 0.0, False
        self._some_ended = bool(step[3].any())
        return step

    def _play_slot(self, state: Array, link: Link, draws: DrawTables, actions: Array) -> Step:
        count = self.num_envs
        observations, rewards = np.empty((count, 4), _FLOAT32), np.empty(count)
        ages, flags = np.empty(count, _INT64), np.empty((kernels.FLAGS, count), _BOOL)
        filled, sizes, gaps, loss, shown = draws
        costs_age = link.penalty == "age" and not link.price
        ended = kernels.step_slots(
            state,
            actions,
            filled,
            sizes,
            gaps,
            loss,
            shown,
            link.buffer,
            costs_age and not link.buffer,
            self._limit,
            observations.ravel(),
            rewards,
            ages,
            flags,
        )
        if ended < 0:
            raise _first_bad(actions)
        if not costs_age:
            kernels.charge(rewards, flags[SENT], Penalty.of(link.penalty), link.price)
        self._some_ended = ended > 0
        info = {
            "age": ages,
            "_age": flags[-3],
            "delivered": flags[DELIVERED],
            "_delivered": flags[-2],
            "preempted": flags[PREEMPTED],
            "_preempted": flags[-1],
        }
        return observations, rewards, flags[TERMINATED], flags[TRUNCATED], info

    def _play_to_decisions(
        self, state: Array, link: Link, draws: DrawTables, actions: Array, patience: int
    ) -> Step:
        count = self.num_envs
        rewards, slots = np.empty(count), np.empty(count, _INT64)
        events = np.empty((2, count), _BOOL)
        if not kernels.step_to_decisions(
            state,
            actions,
            draws,
            link.buffer,
            Penalty.of(link.penalty),
            link.price,
            self._limit,
            patience,
            rewards,
            slots,
            events,
        ):
            raise _first_bad(actions)
        truncated = state[ELAPSED] >= self._limit
        self._some_ended = bool(truncated.any())
        info = {"age": state[AGE].copy(), "delivered": events[0], "preempted": events[1]}
        info["slots"] = slots
        info |= {f"_{key}": np.ones(count, bool) for key in info}
        return self._observe(state), rewards, np.zeros(count, bool), truncated, info

    def _as_actions(self, actions: Any) -> Array:
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        given = actions
        if type(given) is not np.ndarray:
            given = np.asarray(actions.detach().cpu() if hasattr(actions, "detach") else actions)
        if given.shape != (self.num_envs,):
            if given.shape != (self.num_envs, 1):
                raise ValueError(
                    f"need actions of shape ({self.num_envs},), got shape {given.shape}"
                )
            given = given[:, 0]
        if given.dtype is _INT64 and given.flags.carray:
            return given
        if not ((given == 0) | (given == 1)).all():
            raise _first_bad(given)
        return given.astype(np.int64)

    def _ended(self) -> Array:
        return self._state[ELAPSED] >= self._limit

    def _reset_within(self, step: Step, chosen: Array) -> None:
        """Reset the chosen environments, and make `step` show their new start."""
        self._restart(chosen)
        step[0][chosen] = self._observe()[chosen]
        for key, values in step[4].items():
            if not key.startswith("_"):
                values[chosen] = self._state[AGE, chosen] if key == "age" else 0

    def _restart(self, chosen: Array) -> None:
        if self._next_link is not self._link:
            self._outgoing.append((self._link, self._draws, self._on_newest_link()))
            self._link, self._draws = self._next_link, DrawTables.of(self._next_link)
        staying = ((link, draws, members & ~chosen) for link, draws, members in self._outgoing)
        self._outgoing = [group for group in staying if group[2].any()]
        kernels.restart(self._state, chosen, *self._draws, self._link.min_size)
        self._some_ended = bool(self._ended().any())

    def _on_newest_link(self) -> Array:
        return ~np.any(
            [np.zeros(self.num_envs), *(members for *_, members in self._outgoing)], axis=0
        )

    def _redraw_future(self) -> None:
        """All that is yet to be seen comes from the new generator."""
        state, self._seeded_by = self._state, self.np_random
        counters = state[COUNTER].view(np.uint64)
        counters[:] = self.np_random.integers(2**64, size=self.num_envs, dtype=np.uint64)
        for link, _, members in [
            *self._outgoing,
            (self._link, self._draws, self._on_newest_link()),
        ]:
            waited = np.maximum(state[WHOLE_WAIT, members] - state[WAIT, members], 0)
            state[WAIT, members] = draw_waits(link, counters[members], waited)
            state[WHOLE_WAIT, members] = waited + state[WAIT, members]
            self._redraw_unseen(link, members, counters[members])

    def _redraw_unseen(self, link: Link, chosen: Array, counters: Array) -> None:
        state = self._state
        secrets = draw_secrets(link, counters, state[REMAINING, chosen])
        state[SECRET, chosen], state[HELD_SECRET, chosen], state[ARRIVAL_SECRET, chosen] = secrets

    def _observe(self, state: Array | None = None) -> Array:
        observations = np.empty((self.num_envs, 4), _FLOAT32)
        kernels.observe(self._state if state is None else state, observations.ravel())
        return observations


def _first_bad(actions: Array) -> ValueError:
    return bad_action(actions[(actions != 0) & (actions != 1)].tolist()[0])
