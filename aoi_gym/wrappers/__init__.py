"""Wrappers that make the task learnable for any algorithm, for one environment or many.

They use observations and rewards alone. The prior knowledge that they add is that an action
without an arrival does nothing, and that an idle link takes the arrival unless sending has a price.
"""

from aoi_gym.wrappers.decision_steps import DecisionSteps, VectorDecisionSteps
from aoi_gym.wrappers.relative_reward import RelativeReward, VectorRelativeReward
from aoi_gym.wrappers.scaled import (
    ScaledFields,
    ScaledObservation,
    VectorScaledFields,
    VectorScaledObservation,
)
from aoi_gym.wrappers.stack import BarePolicy, for_learning

__all__ = [
    "BarePolicy",
    "DecisionSteps",
    "RelativeReward",
    "ScaledFields",
    "ScaledObservation",
    "VectorDecisionSteps",
    "VectorRelativeReward",
    "VectorScaledFields",
    "VectorScaledObservation",
    "for_learning",
]
