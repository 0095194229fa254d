"""Whoever decides: the paper's agent, baselines, learners and their saved runs."""

from typing import TYPE_CHECKING

from aoi_gym.policies.fixed import (
    AlwaysSkip,
    AlwaysSwitch,
    RandomSwitch,
    ShortestRemaining,
    Timeout,
)
from aoi_gym.support.lazy import lazy_names

if TYPE_CHECKING:
    from agents.baselines import (
        GreatestCostFirst,
        IndexPolicy,
        MaxAgeFirst,
        RandomSource,
        RoundRobin,
        WhittleIndex,
    )
    from agents.deep.callback import ExactAgeCallback
    from agents.deep.zip_file import load_sb3_zip
    from agents.rules.model import LearnedModel
    from agents.rules.recorded import fit_model
    from agents.structured_vi import StructuredVIAgent
    from agents.trained import TrainedAgent, load
    from agents.training import resume, train
    from aoi_gym.adaptive.sender import AdaptiveSender

__all__ = [
    "AdaptiveSender",
    "AlwaysSkip",
    "AlwaysSwitch",
    "ExactAgeCallback",
    "GreatestCostFirst",
    "IndexPolicy",
    "LearnedModel",
    "MaxAgeFirst",
    "RandomSource",
    "RandomSwitch",
    "RoundRobin",
    "ShortestRemaining",
    "StructuredVIAgent",
    "Timeout",
    "TrainedAgent",
    "WhittleIndex",
    "fit_model",
    "load",
    "load_sb3_zip",
    "resume",
    "train",
]
if not TYPE_CHECKING:  # a type checker would otherwise accept any name
    __getattr__ = lazy_names(__name__)
