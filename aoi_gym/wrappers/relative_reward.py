"""Turn the average-cost task into one that a discounted learner can solve."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from aoi_gym.envs.vector import Step
from aoi_gym.support.checks import whole_number
from aoi_gym.wrappers.base import Passing, VectorPassing

MEMORY = 300_000


class RunningAge:
    """The average cost over about the last `memory` steps, and the spread of the centred reward."""

    def __init__(self, memory: int) -> None:
        self._memory = whole_number("memory", memory)
        self.sums = np.zeros(4)  # cost, slots, squared centred reward, steps

    @property
    def average_age(self) -> float:
        return float(self.sums[0] / self.sums[1]) if self.sums[1] else 0.0

    def relative(self, rewards: Any, slots: Any) -> Any:
        count = np.size(rewards)
        self.sums *= math.exp(-count / self._memory)
        self.sums[:2] += (-np.sum(rewards), np.sum(slots))
        centred = rewards + self.average_age * slots
        self.sums[2:] += (np.sum(centred * centred), count)
        # A deadline's costs can be far below an age's, whose average is at least 1.
        least_spread = min(self.average_age, 1.0) or 1.0
        return centred / max(math.sqrt(self.sums[2] / self.sums[3]), least_spread)


class RelativeReward(Passing, gym.utils.RecordConstructorArgs):
    """Adds a running estimate of the average cost for each slot, and scales to unit spread.

    Without it, a learner on `DecisionSteps` would favour short steps over low ages.

    Args:
        env: Any environment.
        memory: About how many steps the estimate looks back.

    Raises:
        ValueError: `memory` is not a whole number of at least 1.
    """

    def __init__(self, env: gym.Env, memory: int = MEMORY) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory)
        super().__init__(env)
        self.running = RunningAge(memory)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        relative = float(self.running.relative(reward, info.get("slots", 1)))
        return observation, relative, terminated, truncated, info


class VectorRelativeReward(VectorPassing):
    """`RelativeReward` with one estimate shared by all environments.

    Args:
        env: Any vector environment.
        memory: About how many steps the estimate looks back.

    Raises:
        ValueError: `memory` is not a whole number of at least 1.
    """

    def __init__(self, env: VectorEnv, memory: int = MEMORY) -> None:
        super().__init__(env)
        self.running = RunningAge(memory)
        self._resetting = np.zeros(env.num_envs, bool)  # their next step plays no slot

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self._resetting = self._resetting & ~np.asarray(
            (options or {}).get("reset_mask", True), bool
        )
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        slots = info.get("slots", ~self._resetting)
        if self.metadata.get("autoreset_mode") is AutoresetMode.NEXT_STEP:
            self._resetting = terminated | truncated
        if "slots" in info.get("final_info", ()):  # under same-step reset
            slots = slots + info["final_info"]["slots"]
        return observations, self.running.relative(rewards, slots), terminated, truncated, info
