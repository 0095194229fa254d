"""A policy's figures on several sources: exact where that is within reach, and else simulated."""

import warnings
from typing import Any

from aoi_gym import LimitError, MultiSourceLink
from aoi_gym.policies.base import HasMemory
from aoi_gym.sources import exact
from aoi_gym.sources.asking import acting
from aoi_gym.sources.caps import TOLERANCE
from aoi_gym.sources.ranking import MaxAgeFirst, RandomSource, RoundRobin, WhittleIndex
from aoi_gym.sources.relaxation import IndexPolicy
from aoi_gym.sources.simulation import runs_compiled, simulate

RULES = {
    "index": IndexPolicy,
    "max_age_first": MaxAgeFirst,
    "round_robin": RoundRobin,
    "random_source": RandomSource,
    "whittle_index": WhittleIndex,
}
USUAL_RULES = ("index", "max_age_first")
_COMPILED_SLOTS, _STEPPED_SLOTS = 1_000_000, 200_000


def slots_to_simulate(link: MultiSourceLink, *policies: Any) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scoring gives the same ones
        compiled = all(runs_compiled(acting(policy, link), link) for policy in policies)
    return _COMPILED_SLOTS if compiled else _STEPPED_SLOTS


def joint_figures(
    policy: Any, link: MultiSourceLink, slots: int, tolerance: float = TOLERANCE
) -> dict[str, Any]:
    """A simulated cost has an `interval`, `why_simulated`, and no gap or score."""
    found: Any
    try:
        if type(policy) is MaxAgeFirst and policy.link == link:
            found = exact.usual_rule(link, tolerance)
        else:
            found = exact.evaluate(policy, link, tolerance=tolerance)
        own = {"gap": found.gap, "score": found.score, "optimal_cost": found.optimal_cost}
    except (LimitError, HasMemory) as error:
        found = simulate(policy, link, slots)
        own = {"interval": found.interval, "why_simulated": str(error)}
    unknown = dict.fromkeys(("gap", "score", "optimal_cost", "interval", "why_simulated"))
    keys = ("average_cost", "average_age", "source_ages")
    return {key: getattr(found, key) for key in keys} | unknown | own
