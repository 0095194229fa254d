"""The rules that do not learn. They are written in `aoi_gym`, since its scores rest on them."""

from aoi_gym.policies.fixed import (
    AlwaysSkip,
    AlwaysSwitch,
    RandomSwitch,
    ShortestRemaining,
    Timeout,
)
from aoi_gym.problems.sources.ranking import MaxAgeFirst, RandomSource, RoundRobin, WhittleIndex
from aoi_gym.problems.sources.relaxation import IndexPolicy

__all__ = [
    "AlwaysSkip",
    "AlwaysSwitch",
    "IndexPolicy",
    "MaxAgeFirst",
    "RandomSource",
    "RandomSwitch",
    "RoundRobin",
    "ShortestRemaining",
    "Timeout",
    "WhittleIndex",
]
