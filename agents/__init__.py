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
    from agents.deep.callback import ExactAgeCallback
    from agents.deep.zip_file import load_sb3_zip
    from agents.structured_vi import StructuredVIAgent
    from agents.trained import TrainedAgent, load
    from agents.training import resume, train

__all__ = [
    "AlwaysSkip",
    "AlwaysSwitch",
    "ExactAgeCallback",
    "RandomSwitch",
    "ShortestRemaining",
    "StructuredVIAgent",
    "Timeout",
    "TrainedAgent",
    "load",
    "load_sb3_zip",
    "resume",
    "train",
]
__getattr__ = lazy_names(
    __name__,
    {
        "ExactAgeCallback": "deep.callback",
        "StructuredVIAgent": "structured_vi",
        "TrainedAgent": "trained",
        "load": "trained",
        "load_sb3_zip": "deep.zip_file",
        "resume": "training",
        "train": "training",
    },
)
