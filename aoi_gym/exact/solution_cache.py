"""A link's optimum as a `Solution`, and a short memory of them for whoever needs one again."""

import math
from collections import deque

from aoi_gym.exact.chain.costs import always_diverges
from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solving.horizon_search import Optimum, find_optimum
from aoi_gym.link import Link, link_over
from aoi_gym.policies.threshold import ThresholdPolicy

_REMEMBERED = 4  # a large link's values take some hundred megabytes
_recent: deque[tuple[Link, Optimum]] = deque(maxlen=_REMEMBERED)


def optimum_of(link: Link, afresh: bool = False) -> Optimum:
    for solved, known in () if afresh else tuple(_recent):
        if solved == link:
            return known
    chain = build_chain(link)
    if not link.is_plain and always_diverges(chain):  # then any rule will do: take the age's
        for_age = optimum_of(link_over(link.to_dict(), {"penalty": "age", "price": 0}))
        best = for_age._replace(average_cost=math.inf, bounds=(math.inf, math.inf), values=None)
    else:
        best = find_optimum(chain)
    _recent.append((link, best))
    return best


def solution_of(link: Link, afresh: bool = False) -> Solution:
    best = optimum_of(link, afresh)
    policy = ThresholdPolicy(
        link, best.last_switch.copy(), best.exceptions, may_wait=link.price > 0
    )
    return Solution(
        link=link,
        average_cost=best.average_cost,
        bounds=best.bounds,
        policy=policy,
        method="backward",
        horizon=best.horizon,
        complete=best.complete,
        iterations=best.passes,
    )
