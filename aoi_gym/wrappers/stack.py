"""All three wrappers at once, and the way back to the bare environment."""

import warnings
from typing import Any

from gymnasium.vector import VectorEnv

from aoi_gym.link import Link, require_link
from aoi_gym.policies.features import FEATURES
from aoi_gym.policies.loaded import guessed_pipeline
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.training_env import pipeline_of
from aoi_gym.problems.blind.link import BlindLink
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.errors import AccuracyWarning
from aoi_gym.support.moved import upgraded_by
from aoi_gym.wrappers.decision_steps import DecisionSteps, VectorDecisionSteps
from aoi_gym.wrappers.relative_reward import RelativeReward, VectorRelativeReward
from aoi_gym.wrappers.scaled import (
    ScaledFields,
    ScaledObservation,
    VectorScaledFields,
    VectorScaledObservation,
)


def for_learning(env: Any) -> Any:
    """Wrap one environment, or the native vector one, in all three wrappers.

    Args:
        env: From `gym.make` or `gym.make_vec`. With several sources each slot is a decision, so
            `DecisionSteps` is left out. So it is for a `Model`, a `Fleet` or a `BlindLink`, whose
            inputs are `ScaledFields`.

    Returns:
        The wrapped environment.

    Raises:
        TypeError: It is another kind of environment.
    """
    if isinstance(getattr(env.unwrapped, "link", None), Model | BlindLink | Fleet):
        if isinstance(env, VectorEnv):
            return VectorScaledFields(VectorRelativeReward(env))
        return ScaledFields(RelativeReward(env))
    every_slot_decides = isinstance(getattr(env.unwrapped, "link", None), MultiSourceLink)
    if isinstance(env, VectorEnv):
        steps = env if every_slot_decides else VectorDecisionSteps(env)
        return VectorScaledObservation(VectorRelativeReward(steps))
    return ScaledObservation(RelativeReward(env if every_slot_decides else DecisionSteps(env)))


class BarePolicy(ModelPolicy):
    """A model that was trained behind the wrappers, as a policy for the bare environment.

    A model that carries its environment is played behind the wrappers found there. For a loaded
    one, six inputs are taken to be `ScaledObservation`'s, and `DecisionSteps` is assumed.

    Args:
        model: Anything with SB3's `predict`.
        link: The link that it was trained on.
        takes_idle_arrivals: Whether it was trained behind `DecisionSteps`, with no price.

    Warns:
        AccuracyWarning: A wrapper is not applied, or nothing shows that there was any.
    """

    __setstate__ = upgraded_by("bare_policy")

    def __init__(
        self, model: Any, link: Link | MultiSourceLink, takes_idle_arrivals: bool | None = None
    ) -> None:
        self.link = self.trained_on = link
        sources = link.sources if isinstance(link, MultiSourceLink) else [require_link(link)]
        if (pipeline := pipeline_of(model)) is None:
            pipeline = guessed_pipeline(model, max_size=max(each.max_size for each in sources))
            if isinstance(link, Link) and takes_idle_arrivals is None:
                takes_idle_arrivals = not link.price
                if takes_idle_arrivals and model.observation_space.shape != (FEATURES,):
                    warnings.warn(
                        "this model carries no environment, and is taken to have been trained "
                        "behind DecisionSteps; say so with takes_idle_arrivals=True, or False if "
                        "it was not",
                        AccuracyWarning,
                        stacklevel=2,
                    )
        super().__init__(model, pipeline, takes_idle_arrivals)
