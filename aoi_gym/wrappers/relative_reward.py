"""Turn the average-cost task into one that a discounted learner can solve."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from aoi_gym.envs.vector import Step
from aoi_gym.support.checks import whole_number

MEMORY = 300_000


class RunningAge:
    """The average age over about the last `memory` steps, and the spread of the centred reward."""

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
        return centred / max(math.sqrt(self.sums[2] / self.sums[3]), 1.0)


class RelativeReward(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Adds a running estimate of the average age for each slot, and scales to unit spread.

    Without it, a learner on `DecisionSteps` would favour short steps over low ages.
    """

    def __init__(self, env: gym.Env, memory: int = MEMORY) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory)
        super().__init__(env)
        self.running = RunningAge(memory)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        relative = float(self.running.relative(reward, info.get("slots", 1)))
        return observation, relative, terminated, truncated, info


class VectorRelativeReward(VectorWrapper):
    """`RelativeReward` with one estimate shared by all environments."""

    def __init__(self, env: VectorEnv, memory: int = MEMORY) -> None:
        super().__init__(env)
        self.running = RunningAge(memory)

    def step(self, actions: Any) -> Step:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        # An age is at least 1, so only a reset step has reward 0.
        slots = info.get("slots", rewards != 0)
        if "slots" in info.get("final_info", ()):  # under same-step reset
            slots = slots + info["final_info"]["slots"]
        return observations, self.running.relative(rewards, slots), terminated, truncated, info
