"""The stationary distribution of a large recurrent class, by following one epoch after another.

Factoring such a chain fills in badly when its states have several counters.
"""

from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array, unsigned
from aoi_gym.support.compiled import in_place
from aoi_gym.support.sparse_chain import stationary_by_factoring

_SMALL = 500  # states
_MOST_EPOCHS = 3000
_SETTLED = 1e-13  # the relative change of every share, so that tails are right too
_TINY = 1e-40
_DAMPING = 0.1  # so that a periodic chain settles


def stationary(moves: Any) -> Array:
    count = moves.shape[0]
    if count > _SMALL:
        entries, visits, shares = np.zeros((3, count))
        entries[0] = 1.0
        edges, targets = map(unsigned, (moves.indptr, moves.indices))
        for _ in range(_MOST_EPOCHS):
            if _epoch(edges, targets, moves.data, entries, visits, shares) < _SETTLED:
                return shares / shares.sum()
    return stationary_by_factoring(moves)


@in_place
def _epoch(
    edges: Array, targets: Array, chances: Array, entries: Array, visits: Array, shares: Array
) -> float:
    """Moves `entries` on to where the next epoch begins. Returns the change in `shares`."""
    change = 0.0
    for state in range(len(entries)):
        visits[state] = (1 - _DAMPING) * entries[state]
        entries[state] *= _DAMPING
    for state in range(len(entries)):
        leaving, first, end = 0.0, np.uint64(edges[state]), np.uint64(edges[state + 1])
        for edge in range(first, end):
            if targets[edge] != state:
                leaving += chances[edge]
        here = visits[state] / leaving
        for edge in range(first, end):
            if targets[edge] > state:
                visits[targets[edge]] += chances[edge] * here
            elif targets[edge] < state:
                entries[targets[edge]] += chances[edge] * here
        change = max(change, abs(here - shares[state]) / (here + _TINY))
        shares[state] = here
    return change
