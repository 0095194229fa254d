"""Each source alone, paying a price for the link: a lower bound, and the index policy."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym.exact.relaxation import Tangent, best_tangent
from aoi_gym.exact.solution_cache import optimum_of, solution_of
from aoi_gym.link import Link, link_over
from aoi_gym.policies.layout import Layout
from aoi_gym.problems.sources.link import MultiSourceLink, require_sources
from aoi_gym.problems.sources.ranking import or_for_a_fleet
from aoi_gym.problems.sources.scores import MAX_GAINS, GainPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.progress import SlowWork

_LAST_RESORT = 1e-9  # scales the gains of a source that is not worth its price


def lower_bound(link: MultiSourceLink) -> float:
    return _best_tangent(require_sources(link)).value


def _priced(source: Link, price: float) -> Link:
    return link_over(source.to_dict(), {"price": price})


@lru_cache(maxsize=16)
def _best_tangent(link: MultiSourceLink) -> Tangent:
    kinds, work, rounds = link.kinds(), SlowWork("solving each source alone"), itertools.count(1)

    def at(price: float) -> Tangent:
        value, slope, trial = -price, -1.0, next(rounds)
        for done, ((source, weight), count) in enumerate(kinds.items()):
            work.tell(f"source {done + 1} of {len(kinds)}, at price {trial} of about 20")
            best = solution_of(_priced(source, price / weight))
            value, slope = value + count * weight * best.average_cost, slope + count * best.airtime
        return Tangent(price, value, slope)

    return best_tangent(at, 1, 1e-6 * min(link.weights))


@or_for_a_fleet("FleetIndexPolicy")
class IndexPolicy(GainPolicy):
    """Near the optimum at any number of sources, or of a fleet's members.

    At the price of the lower bound, a source's own values say what it gains by being in service
    over being idle. This carries on or starts an arrival, whichever gains most; idling gains 0.

    In a `Fleet`, the members with the highest weighted Whittle indices act, if those are above 0.
    Each takes the action that is best just below its index. If a member has over 5,000 states, what
    acting gains at the lower bound's price stands in for every index.

    Args:
        link: A `MultiSourceLink` or a `Fleet`.

    Raises:
        ValueError: Every policy's cost is infinite.
        LimitError: A source or a member is too large to solve alone.
    """

    def __init__(self, link: Any) -> None:
        price, bound, _ = _best_tangent(require_sources(link))
        if bound == math.inf:
            raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
        kinds = list(zip(link.sources, link.weights, strict=True))

        work = SlowWork("making the index")

        def table_of(index: int) -> Array:
            work.tell(f"source {index + 1} of {len(link)}")
            source, weight = kinds[index]
            return weight * _gains(source, price / weight)

        super().__init__(link, kinds, table_of)


def _gains(source: Link, price: float) -> Array:
    """[age, row], with this slot's price aside. Row 0 is the idle link."""
    values, scale = optimum_of(_priced(source, price)).values, 1.0
    if values is None:
        values, price, scale = optimum_of(source).values, 0.0, _LAST_RESORT
    rows, horizon = Layout.of(source).row_count, values.horizon if values else 1
    if values is None:
        return np.full((2, rows), _LAST_RESORT)
    # Values near a horizon are bent by it, so the pass begins well above the ages that are kept.
    kept = horizon + 2 * source.max_size
    if kept * rows > MAX_GAINS:
        raise LimitError(f"the index of {source} needs {kept * rows:,} values; use longer slots")
    after = values.by_age(max(min(2 * kept, values.model.oldest), horizon))[: kept + 1, :rows]
    return scale * (after[:, :1] - after + price)
