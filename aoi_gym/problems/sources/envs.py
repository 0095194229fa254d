"""`AoIMultiSource-v0`, scalar and vector."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs.batched import BatchVectorEnv, ChangesProblem, Shell, checked_render_mode
from aoi_gym.envs.callers import warn_of_a_stray_problem
from aoi_gym.envs.rendering.history import WINDOW
from aoi_gym.problems.sources.batch import Batch
from aoi_gym.problems.sources.link import DEFAULT, MultiSourceLink, require_sources
from aoi_gym.problems.sources.slots import seed_streams
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number


class MultiSourceEnv(ChangesProblem, Shell):
    """Several sources share a link that sends one update at a time. One step is one slot.

    ## Observation
    float32, one row a source: `(age, remaining, size, arrival)`, as in `PreemptionEnv`.

    ## Action
    0 carries on. i + 1 starts source i's arrival and drops the update in service, whoever's it is;
    with no such arrival it acts as 0. All other arrivals are dropped.

    ## Reward
    Minus the weighted sum of the sources' penalties at the start of the slot.

    ## Start and end
    Each source has its smallest size as age, and the link is idle. The task never terminates.

    ## Info
    The `ages`, unclipped; the `sender` of the slot, or -1; whether it `delivered` or `preempted`.

    Args:
        link: A `MultiSourceLink`.
        render_mode: "ansi" or "rgb_array": who was served in the last slots, and the ages.
    """

    def __init__(self, link: MultiSourceLink | None = None, render_mode: str | None = None) -> None:
        self._batch, self.render_mode = Batch(_chosen(link), 1), checked_render_mode(render_mode)
        self.observation_space, self.action_space = self._batch.spaces()
        self._seeded_by: np.random.Generator | None = None
        self._history: deque[dict[str, Any]] = deque(maxlen=WINDOW if render_mode else 0)

    def _in_force(self) -> MultiSourceLink:
        return self._batch.link

    def _fitting(self, link: Any) -> MultiSourceLink:
        return _fitting(link, self.observation_space)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._seed(seed, options)
        if self._seeded_by is not self.np_random:
            seed_streams(self._batch.states[0], self.np_random)
            self._seeded_by = self.np_random
        if self._next_link is not None:
            self._batch.use(self._next_link)
            self._next_link = None
        warn_of_a_stray_problem(self.link)
        self._batch.restart(self._batch.all)
        self._history.clear()
        return self._batch.observations()[0], self._noted(self._batch.info())

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._seeded_by is not self.np_random:
            self._batch.reseed(0, self.np_random)
            self._seeded_by = self.np_random
        costs, info = self._batch.step(action, self._batch.all)
        return self._batch.observations()[0], -float(costs[0]), False, False, self._noted(info)

    def _noted(self, info: dict[str, Array]) -> dict[str, Any]:
        scalars = {key: value[0] if key == "ages" else value.item() for key, value in info.items()}
        self._history.append(scalars | {"ages": info["ages"][0].copy()})
        return scalars

    def action_masks(self) -> Array:
        """Which actions are worth telling apart: a start needs an arrival."""
        return self._batch.masks()[0]

    def _rendered(self, as_text: bool) -> Any:
        from aoi_gym.envs.rendering import schedule

        render = schedule.render_text if as_text else schedule.render_frame
        return render(list(self._history) or [self._noted(self._batch.info())], self.link.names)


class MultiSourceVectorEnv(BatchVectorEnv[Batch]):
    """`num_envs` copies of `MultiSourceEnv`, with the trajectories that `SyncVectorEnv` gives.

    Args:
        num_envs: How many.
        link: The link that they share.
        settings: `max_episode_steps` and `autoreset_mode`, as for `PreemptionVectorEnv`.
    """

    def __init__(
        self, num_envs: int = 1, link: MultiSourceLink | None = None, **settings: Any
    ) -> None:
        super().__init__(Batch(_chosen(link), whole_number("num_envs", num_envs)), **settings)

    def _in_force(self) -> MultiSourceLink:
        return self._batch.link

    def _fitting(self, link: Any) -> MultiSourceLink:
        return _fitting(link, self.single_observation_space)


def _chosen(link: Any) -> MultiSourceLink:
    link = DEFAULT if link is None else link
    return MultiSourceLink.from_dict(link) if isinstance(link, Mapping) else require_sources(link)


def _fitting(link: Any, space: Any) -> MultiSourceLink:
    needed = Batch(_chosen(link), 1).spaces()[0]
    if needed.shape != space.shape or (needed.high > space.high).any():
        raise ValueError(
            f"the link {link} does not fit this environment's observation space; make the "
            "environment with as many sources and the largest sizes, then set others"
        )
    return _chosen(link)
