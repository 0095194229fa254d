"""A budget of slots that environments share, and cannot overrun."""

import math
import os
from typing import Any, NoReturn, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from aoi_gym.envs.vector import Step
from aoi_gym.support.errors import BudgetSpent
from aoi_gym.wrappers.base import Passing, VectorPassing


class Meter:
    _cost, _costed_slots = 0.0, 0

    def __init__(self, budget: float = math.inf) -> None:
        self.budget, self.used, self._process = budget, 0, os.getpid()

    def add(self, slots: int, cost: float) -> None:
        self.used += slots
        self._costed_slots += slots
        self._cost += cost

    @property
    def average_cost(self) -> float | None:
        """What a slot has cost; None if none was played, or some were before a checkpoint."""
        return self._cost / self.used if 0 < self.used == self._costed_slots else None

    @property
    def left(self) -> float:
        return self.budget - self.used

    def require(self, slots: int) -> None:
        self.require_own_process()
        if slots > self.budget - self.used:
            raise BudgetSpent(
                f"a step of {slots:,} more would overrun the budget of {self.budget:,} slots, of "
                f"which {self.used:,} are used; stop sooner, or catch aoi_gym.BudgetSpent"
            )

    def require_own_process(self) -> None:
        """A forked copy would count its slots where nobody sees them."""
        if self.budget < math.inf and os.getpid() != self._process:
            self._refuse_to_travel()

    def __deepcopy__(self, memo: Any) -> "Meter":
        return self  # a planner's copies spend the same budget

    def __getstate__(self) -> dict[str, Any]:
        if self.budget < math.inf:
            self._refuse_to_travel()
        return vars(self)

    def _refuse_to_travel(self) -> NoReturn:
        raise TypeError(
            "slots cannot be metered in another process; use make_env(num_envs=...), "
            "DummyVecEnv or SyncVectorEnv"
        )


def _shifted(seed: Any, offset: int) -> Any:
    if seed is None or not offset:
        return seed
    return [_shifted(each, offset) for each in seed] if np.ndim(seed) else int(seed) + offset


class Metered(Passing):
    """`seed_offset` is added to any seed that it is reset with."""

    _seed_offset = 0  # in older pickles

    def __init__(self, env: gym.Env, meter: Meter, seed_offset: int = 0) -> None:
        super().__init__(env)
        self._meter, self._seed_offset = meter, seed_offset

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=_shifted(seed, self._seed_offset), options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._meter.require(1)
        step = self.env.step(action)
        self._meter.add(1, -float(step[1]))
        return step


class VectorMetered(VectorPassing):
    """It goes directly around a native environment. A step that only resets counts as a slot."""

    _seed_offset = 0  # in older pickles

    def __init__(self, env: VectorEnv, meter: Meter, seed_offset: int = 0) -> None:
        super().__init__(env)
        self._meter, self._seed_offset = meter, seed_offset
        self._native: Any = env

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=_shifted(seed, self._seed_offset), options=options)

    def step(self, actions: Any) -> Step:
        self._meter.require(self.num_envs)
        step = self.env.step(actions)
        self._meter.add(self.num_envs, -float(step[1].sum()))
        return step

    def step_to_decisions(self, actions: Any, patience: int) -> Step:
        """Near the end of the budget, steps are cut short."""
        self._meter.require(self.num_envs)
        most = int(min(self._meter.left / self.num_envs, patience))
        *_, info = step = self._native.step_to_decisions(actions, most)
        slots = info["slots"].sum()
        if "final_info" in info:
            slots += info["final_info"]["slots"].sum()
        self._meter.add(int(slots), -float(step[1].sum()))
        return step
