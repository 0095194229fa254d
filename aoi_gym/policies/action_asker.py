"""A user's policy, asked to choose among any number of actions."""

from typing import Any

import numpy as np

from aoi_gym.policies.actors import drawn_actions, mask_keyword, masks_of
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import HasMemory, PolicyLike
from aoi_gym.policies.repeatability import States
from aoi_gym.support.arrays import Array


class ActionAsker(Asker):
    """Asks something with `predict`, or a function of a batch of observations.

    A function gives one action for each observation, or a row with every action's probability.
    `meanings` says in words what the `count` actions are.
    """

    def __init__(self, policy: PolicyLike, count: int, meanings: str) -> None:
        self._policy, self._actions, self.memory = policy, count, None
        self._meanings, self._was_asked = meanings, False
        answer = getattr(policy, "action_probabilities", None) or getattr(policy, "predict", policy)
        super().__init__(answer, getattr(policy, "__self__", None))

    def chances(self, states: States) -> Array:
        """[observation, action]."""
        observations = states[0].copy()  # the policy may write to it
        policy, count = self._policy, len(observations)
        if hasattr(policy, "action_probabilities"):
            answer = policy.action_probabilities(observations)
        elif hasattr(policy, "predict"):
            memory: dict[str, Any] = {} if self.memory is None else {"state": self.memory}
            masks = mask_keyword(policy.predict, masks_of(observations, self._actions))
            answer, self.memory = policy.predict(
                observations, deterministic=True, **memory, **masks
            )
        else:
            answer = policy(observations)
        if np.shape(answer) != (count, self._actions):
            actions = as_actions(answer, count, self._actions, self._meanings)
            return actions[:, None] == np.arange(self._actions)
        chances = np.asarray(answer, float)
        totals = chances.sum(axis=1, keepdims=True)
        if (bad := ~((chances >= 0) & (np.abs(totals - 1) < 1e-5)).all(axis=1)).any():
            raise ValueError(f"action probabilities must add up to 1, got {chances[bad][0]}")
        return chances / totals

    def drawn(self, observations: Array, rng: np.random.Generator) -> Array:
        """An action for each."""
        return drawn_actions(self.chances((observations,)), rng)

    def repeatable_chances(self, states: States) -> Array:
        if self.memory is None and not self._was_asked:
            self.chances((states[0][:1],))  # a policy may show its memory only in its answer
            self._was_asked = True
        if self.memory is not None:
            raise HasMemory
        return super().repeatable_chances(states)


def as_actions(actions: Any, count: int, choices: int, meanings: str) -> Array:
    given = np.asarray(actions.detach().cpu() if hasattr(actions, "detach") else actions)
    if given.size != count or given.dtype.kind not in "biuf":
        needed = "1 action" if count == 1 else f"{count} actions"
        raise ValueError(f"need {needed} as numbers, got {actions!r}")
    given = given.ravel()
    if (bad := ~((given >= 0) & (given < choices) & (given % 1 == 0))).any():
        raise ValueError(f"an action is {meanings}; got {given[bad][0]}")
    return given.astype(np.int64)
