"""Step from one real decision to the next."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from aoi_gym.arrays import Array
from aoi_gym.checks import whole_number
from aoi_gym.envs.registration import bad_action
from aoi_gym.envs.vector import PreemptionVectorEnv, Step

PATIENCE = 1000


class DecisionSteps(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """One step runs to the next arrival on a busy link; an idle link takes every arrival.

    The reward is the sum over the slots played, and `info["slots"]` is their number. A step also
    ends at truncation and after `patience` slots, so a link without decisions cannot hang it.
    The action after such a step, or after a reset, does nothing.
    """

    takes_idle_arrivals = True

    def __init__(self, env: gym.Env, patience: int = PATIENCE) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, patience=patience)
        super().__init__(env)
        self.patience = whole_number("patience", patience)
        self._idle = True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._idle = True
        return observation, {"age": info["age"], "slots": 0}

    def step(self, action: Any) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._idle:
            if np.asarray(action).ravel().tolist() not in ([0], [1]):
                raise bad_action(action)
            action = 1
        total, slots = 0.0, 0
        while True:
            observation, reward, terminated, truncated, info = self.env.step(action)
            total, slots, action = total + float(reward), slots + 1, 1
            self._idle = observation[1] == 0
            decides = observation[3] > 0 and not self._idle
            if decides or terminated or truncated or slots == self.patience:
                return (
                    observation,
                    total,
                    terminated,
                    truncated,
                    {"age": info["age"], "slots": slots},
                )


class VectorDecisionSteps(VectorWrapper):
    """`DecisionSteps`, compiled. It goes directly around the native vector environment."""

    takes_idle_arrivals = True

    def __init__(self, env: VectorEnv, patience: int = PATIENCE) -> None:
        if not isinstance(env, PreemptionVectorEnv):
            raise TypeError(
                f"VectorDecisionSteps needs gym.make_vec's native environment, got {env}; "
                "apply it first, or wrap each single environment in DecisionSteps"
            )
        super().__init__(env)
        self._native = env
        self.patience = whole_number("patience", patience)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        ages, reset = info["age"], info["_age"]
        slots = np.zeros_like(ages)
        return observations, {"age": ages, "_age": reset, "slots": slots, "_slots": reset.copy()}

    def step(self, actions: Any) -> Step:
        return self._native.step_to_decisions(actions, self.patience)
