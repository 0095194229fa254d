"""`AoIFleet-v0`, scalar and vector."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs.batched import BatchVectorEnv, ChangesProblem, Shell, checked_render_mode
from aoi_gym.envs.callers import warn_of_a_stray_problem
from aoi_gym.envs.rendering.history import WINDOW
from aoi_gym.problems.fleet.batch import FleetBatch
from aoi_gym.problems.fleet.fleet import Fleet, require_fleet
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.stored import shipped_class
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number

_MOST_DRAWN = 6  # members


class _PlaysFleet(ChangesProblem):
    _batch: FleetBatch

    @property
    def fleet(self) -> Fleet:
        """`link`, by another name."""
        return self.link

    @fleet.setter
    def fleet(self, fleet: Fleet) -> None:
        self.link = fleet

    def _in_force(self) -> Fleet:
        return self._batch.fleet

    def _fitting(self, link: Any) -> Fleet:
        if FleetBatch(fleet := _chosen(link), 1).spaces() != self._batch.spaces():
            raise ValueError(
                f"{fleet} does not fit this environment, which has {len(self.link)} members with "
                "other fields or actions; make another"
            )
        return fleet


class FleetEnv(_PlaysFleet, Shell):
    """Plays a `Fleet`. One step is one slot, and the task never terminates.

    ## Observation
    float32, with a row for each member: its fields, each clipped to ±2**24.

    ## Action
    One for each member. 0 rests. If too many act, the first `channels` of them do.

    ## Reward
    Minus the weighted sum of the members' costs.

    ## Info
    The `actions` that got a channel, and 0 for the others.

    Args:
        fleet: By default three sensors on one channel.
        render_mode: "ansi": the last slot as a line of text. "rgb_array": the first field of the
            first members, and who of them acted.
    """

    def __init__(self, fleet: Fleet | None = None, render_mode: str | None = None) -> None:
        self._batch, self.render_mode = (
            FleetBatch(_chosen(fleet), 1),
            checked_render_mode(render_mode),
        )
        self.observation_space, self.action_space = self._batch.spaces()
        self._seeded_by: np.random.Generator | None = None
        # The slots' numbers, first fields, actions and costs.
        self._history: deque[tuple[int, Array, Array, float]] = deque(maxlen=WINDOW)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if self._next_link is not None:
            self._batch.use(self._next_link)
            self._next_link = None
        warn_of_a_stray_problem(self.link)
        self._seed(seed, options)
        self._follow_generator()
        self._batch.restart(self._batch.all)
        self._history.clear()
        return self._batch.observations()[0], {"actions": self._batch.info()["actions"][0]}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._follow_generator()
        before = self._batch.states[0, :_MOST_DRAWN, 0].copy()
        costs, info = self._batch.step(action, self._batch.all)
        cost, played = float(costs[0]), info["actions"][0]
        if self.render_mode:
            number = self._history[-1][0] + 1 if self._history else 0
            self._history.append((number, before, played.copy(), cost))
        return self._batch.observations()[0], -cost, False, False, {"actions": played}

    def action_masks(self) -> Array:
        """Each member's, one after another, as `MaskablePPO` takes them."""
        return self._batch.masks()[0]

    def _rendered(self, as_text: bool) -> Any:
        if not as_text:
            return self._frame()
        if not self._history:
            return f"start: {self.link}\n"
        (_, _, played, cost), names = self._history[-1], Slot(self.link.members[0]).actions
        acted = ", ".join(f"{member} {names[played[member]]}" for member in np.flatnonzero(played))
        return f"{acted or 'all rest'} (cost {cost:g})\n"

    def _frame(self) -> Array:
        from aoi_gym.envs.rendering.series import render_frame

        first = self._history[0][0] if self._history else 0
        values = [
            *(values for _, values, _, _ in self._history),
            self._batch.states[0, :_MOST_DRAWN, 0],
        ]
        names = [f"member {member}" for member in range(len(values[0]))]
        shown = (played[:_MOST_DRAWN] != 0 for _, _, played, _ in self._history)
        return render_frame(
            times=range(first, first + len(values)),
            series=dict(zip(names, zip(*values, strict=True), strict=True)),
            actions=[int(acts.any() and 1 + acts.argmax()) for acts in shown],
            action_names=["none acts", *(f"{name} acts" for name in names)],
            labels=("time (slots)", Slot(self.link.members[0]).fields[0]),
        )

    def _follow_generator(self) -> None:
        if self._seeded_by is not self.np_random:
            self._batch.seed(0, self.np_random)
            self._seeded_by = self.np_random


class FleetVectorEnv(_PlaysFleet, BatchVectorEnv[FleetBatch]):
    """`num_envs` copies of `FleetEnv`, with the trajectories that `SyncVectorEnv` gives.

    Args:
        num_envs: How many.
        fleet: The one that they share.
        settings: `max_episode_steps` and `autoreset_mode`, as for `PreemptionVectorEnv`.
    """

    def __init__(self, num_envs: int = 1, fleet: Fleet | None = None, **settings: Any) -> None:
        super().__init__(FleetBatch(_chosen(fleet), whole_number("num_envs", num_envs)), **settings)


def _chosen(fleet: Any) -> Fleet:
    if fleet is None:
        return Fleet([shipped_class("sensor")()] * 3)
    return Fleet.from_dict(fleet) if isinstance(fleet, Mapping) else require_fleet(fleet)
