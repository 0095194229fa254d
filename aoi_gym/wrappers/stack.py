"""All three wrappers at once, and the way back to the bare environment."""

from typing import Any

from gymnasium.vector import VectorEnv

from aoi_gym.arrays import Array
from aoi_gym.link import Link, require_link
from aoi_gym.policies.base import Policy
from aoi_gym.policies.query import NETWORK_QUERY_COST, as_observations, normaliser_of
from aoi_gym.wrappers.decision_steps import DecisionSteps, VectorDecisionSteps
from aoi_gym.wrappers.relative_reward import RelativeReward, VectorRelativeReward
from aoi_gym.wrappers.scaled_observation import (
    FEATURES,
    ScaledObservation,
    VectorScaledObservation,
    scale,
)


def for_learning(env: Any) -> Any:
    """Wrap one environment, or the native vector one, in all three wrappers."""
    if isinstance(env, VectorEnv):
        return VectorScaledObservation(VectorRelativeReward(VectorDecisionSteps(env)))
    return ScaledObservation(RelativeReward(DecisionSteps(env)))


class BarePolicy(Policy):
    """A model that was trained behind the wrappers, as a policy for the bare environment.

    Args:
        model: Anything with SB3's `predict`. Its inputs are scaled if its `observation_space` is
            that of `ScaledObservation`, and normalised if it is attached to a `VecNormalize`.
        link: The link that it was trained on.
        takes_idle_arrivals: Whether it was trained behind `DecisionSteps`.
    """

    query_cost = NETWORK_QUERY_COST

    def __init__(self, model: Any, link: Link, takes_idle_arrivals: bool = True) -> None:
        self.model = model
        self.link = self.trained_on = require_link(link)
        self.takes_idle_arrivals = takes_idle_arrivals
        if model.observation_space.shape not in ((4,), (FEATURES,)):
            raise ValueError(
                f"the model takes inputs of shape {model.observation_space.shape}, neither the "
                "bare observation nor ScaledObservation's; wrap it in a function of your own"
            )
        self._scaled = model.observation_space.shape == (FEATURES,)
        self._normaliser = normaliser_of(model)

    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        inputs = as_observations(age, remaining, size, arrival)
        if self._scaled:
            inputs = scale(inputs, self.link.max_size)
        if self._normaliser is not None:
            inputs = self._normaliser.normalize_obs(inputs)
        switch = self.model.predict(inputs, deterministic=True)[0] == 1
        return switch | (remaining == 0) if self.takes_idle_arrivals else switch
