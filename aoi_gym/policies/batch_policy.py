"""A learned policy for a problem whose observations are not those of one source."""

from typing import Any

import numpy as np

from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.base import Policy
from aoi_gym.policies.models import ModelPolicy, as_policy
from aoi_gym.support.arrays import Array


class BatchPolicy(Policy):
    """It acts on batches of whole observations, and stands where a `Policy` is expected.

    Args:
        actor: Has `predict`, or is a function of a batch.
        sampling: What acts in its place when it samples its actions.
        model: The Stable-Baselines3 model behind it, if any.
    """

    learned_model: Any = None

    def __init__(self, actor: Any, sampling: Any = None, model: Any = None) -> None:
        self._actor, self._sampling, self.model = actor, sampling or actor, model

    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        raise ValueError(
            "this agent is for several sources, or another kind of problem; use it on its own, "
            "agent.link"
        )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        actor = self._actor.choices if isinstance(self._actor, ModelPolicy) else self._actor
        if hasattr(actor, "predict"):
            return actor.predict(observation, deterministic=True)
        observed = np.asarray(observation, np.float32)  # a function's observations are flat
        answer = actor(observed.reshape(-1, observed.shape[-1]))
        if answer.dtype.kind == "f":
            chances = answer if answer.ndim == 2 else np.column_stack((1 - answer, answer))
            answer = drawn_actions(chances, self._rng)
        return answer.reshape(observed.shape[:-1]), None

    def with_sampling(self) -> Policy:
        return BatchPolicy(self._sampling, model=self.model)

    @property
    def inner(self) -> Any:
        return self._actor


def policy_of_network(model: Any) -> Policy:
    """A Stable-Baselines3 model behind the wrappers that it was trained with."""
    greedy = as_policy(model)
    return BatchPolicy(greedy, sampling=greedy.with_sampling(), model=model)
