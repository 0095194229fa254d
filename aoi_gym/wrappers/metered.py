"""A budget of slots that environments share, and cannot overrun."""

import math
import os
from typing import Any, NoReturn, SupportsFloat

import gymnasium as gym
from gymnasium.vector import VectorEnv, VectorWrapper

from aoi_gym.envs.vector import Step
from aoi_gym.support.errors import BudgetSpent


class Meter:
    def __init__(self, budget: float = math.inf) -> None:
        self.budget, self.used, self._process = budget, 0, os.getpid()

    @property
    def left(self) -> float:
        return self.budget - self.used

    def require(self, slots: int) -> None:
        if slots > self.left:
            raise BudgetSpent(
                f"a step of {slots:,} more would overrun the budget of {self.budget:,} slots, of "
                f"which {self.used:,} are used; stop sooner, or catch aoi_gym.BudgetSpent"
            )

    def require_own_process(self) -> None:
        if os.getpid() != self._process:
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


class Metered(gym.Wrapper):
    def __init__(self, env: gym.Env, meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._meter.used >= self._meter.budget:
            self._meter.require(1)
        step = self.env.step(action)
        self._meter.used += 1
        return step

    def action_masks(self) -> Any:
        return self.env.get_wrapper_attr("action_masks")()


class VectorMetered(VectorWrapper):
    """It goes directly around a native environment. A step that only resets counts as a slot."""

    def __init__(self, env: VectorEnv, meter: Meter) -> None:
        super().__init__(env)
        self._meter = meter
        self._native: Any = env

    def step(self, actions: Any) -> Step:
        self._meter.require(self.num_envs)
        step = self.env.step(actions)
        self._meter.used += self.num_envs
        return step

    def step_to_decisions(self, actions: Any, patience: int) -> Step:
        """Near the end of the budget, steps are cut short."""
        self._meter.require(self.num_envs)
        most = int(min(self._meter.left / self.num_envs, patience))
        *_, info = step = self._native.step_to_decisions(actions, most)
        self._meter.used += int(info["slots"].sum())
        if "final_info" in info:
            self._meter.used += int(info["final_info"]["slots"].sum())
        return step

    def action_masks(self) -> Any:
        return self._native.action_masks()
