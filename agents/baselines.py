"""The rules that do not learn. They are written in `aoi_gym`, since its scores rest on them."""

# ruff: noqa: F401
from aoi_gym.policies.fixed import (
    AlwaysSkip,
    AlwaysSwitch,
    RandomSwitch,
    ShortestRemaining,
    Timeout,
)
from aoi_gym.problems.fleet.rules import GreatestCostFirst
from aoi_gym.problems.sources.ranking import MaxAgeFirst, RandomSource, RoundRobin, WhittleIndex
from aoi_gym.problems.sources.relaxation import IndexPolicy
