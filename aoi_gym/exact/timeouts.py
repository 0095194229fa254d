"""The best timeout: what an engineer would set on a link with hidden sizes."""

from functools import cache

import numpy as np

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.scoring.figures import measure
from aoi_gym.link import Link
from aoi_gym.policies.fixed import Timeout

_ALL_UP_TO = 128
_GRID = 12


def best_timeout(link: Link) -> Timeout:
    """The least costly `Timeout`. On a large link it is the best near the best of a grid."""
    chain = build_chain(link)
    never = int(chain.nodes.size.max())

    @cache
    def cost(slots: int) -> float:
        return measure(Timeout(slots), chain).average_cost

    if never <= _ALL_UP_TO:
        return Timeout(min(range(1, never + 1), key=cost))
    # The cost jumps where a timeout just lets a size finish.
    likely = sorted(link.sizes, key=link.sizes.__getitem__)[-_GRID:]
    grid = np.geomspace(link.min_size, never, _GRID).round().astype(int).tolist()
    best, step = min(sorted({1, *likely, *grid}), key=cost), never // 8
    while step:
        near = min(best, max(best - step, 1), min(best + step, never), key=cost)
        best, step = near, step // 2 if near == best else step
    return Timeout(best)
