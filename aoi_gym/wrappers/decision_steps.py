"""Step from one real decision to the next."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from aoi_gym.envs.arguments import as_switch
from aoi_gym.envs.vector import PreemptionVectorEnv, Step
from aoi_gym.envs.vector_protocol import with_masks
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.moved import upgraded_by
from aoi_gym.wrappers.base import Passing, VectorPassing

PATIENCE = 1000


class DecisionSteps(Passing, gym.utils.RecordConstructorArgs):
    """One step runs to the next arrival on a busy link; an idle link takes every arrival.

    With a price an idle link may do better to wait, so then every arrival is a decision.

    The reward is the sum over the slots played, and `info["slots"]` is their number. A step also
    ends at truncation and after `patience` slots, so a link without decisions cannot hang it.
    The action after such a step, or after a reset, does nothing.

    `info` has the last value of each inner key, but `delivered` and `preempted` hold if they did
    in any slot. The state is read from the bare environment, so this may go over other wrappers.

    Args:
        env: One of aoi_gym's single-source environments, wrapped or not.
        patience: The most slots in a step.

    Raises:
        TypeError: It is another kind of environment.
    """

    __setstate__ = upgraded_by("decision_steps")

    def __init__(self, env: gym.Env, patience: int = PATIENCE) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, patience=patience)
        super().__init__(env)
        self.patience = whole_number("patience", patience)
        self._bare: Any = env.unwrapped
        if not hasattr(self._bare, "observed_state"):
            raise TypeError(f"DecisionSteps needs one of aoi_gym's environments, got {env}")

    @property
    def takes_idle_arrivals(self) -> bool:
        """False if the link has a price, so that an idle link decides too."""
        return not self._bare.link.price

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"slots": 0}

    def step(self, action: Any) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        takes_idle = self.takes_idle_arrivals
        action = int(as_switch(action) or (takes_idle and self._bare.observed_state[1] == 0))
        total, slots, delivered, preempted = 0.0, 0, False, False
        merged: dict[str, Any] = {}
        while True:
            observation, reward, terminated, truncated, info = self.env.step(action)
            total, slots, action = total + float(reward), slots + 1, 1
            merged |= info
            delivered |= info.get("delivered", False)
            preempted |= info.get("preempted", False)
            _, remaining, _, arrival = self._bare.observed_state
            decides = arrival and (remaining or not takes_idle)
            if decides or terminated or truncated or slots == self.patience:
                merged |= {"delivered": delivered, "preempted": preempted, "slots": slots}
                return observation, total, terminated, truncated, merged


class VectorDecisionSteps(VectorPassing):
    """`DecisionSteps`, compiled. It goes directly around the native vector environment.

    Args:
        env: What `gym.make_vec` returned for one source.
        patience: The most slots in a step.

    Raises:
        TypeError: It is another kind of environment, or is already wrapped.
    """

    def __init__(self, env: VectorEnv, patience: int = PATIENCE) -> None:
        if not (
            hasattr(env, "step_to_decisions") and isinstance(env.unwrapped, PreemptionVectorEnv)
        ):
            raise TypeError(
                f"VectorDecisionSteps needs gym.make_vec's native environment, got {env}; "
                "apply it first, or wrap each single environment in DecisionSteps"
            )
        super().__init__(env)
        self._native: Any = env
        self.patience = whole_number("patience", patience)

    @property
    def takes_idle_arrivals(self) -> bool:
        """False if the link has a price, so that an idle link decides too."""
        return not self._native.unwrapped.link.price

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | with_masks({"slots": np.zeros_like(info["age"])}, info["_age"])

    def step(self, actions: Any) -> Step:
        return self._native.step_to_decisions(actions, self.patience)
