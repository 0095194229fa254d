"""Where a sparse Markov chain spends its time in the long run, periodic or not."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, eye_array
from scipy.sparse.linalg import splu

from aoi_gym.support.arrays import Array

_ROUGH_STEPS = 50


def long_run_shares(moves: Any, start: Array) -> Array:
    """The expected share of time in each state, from the distribution `start`."""
    moves = csr_array(moves)
    moves.eliminate_zeros()
    met = np.flatnonzero(reached_from(moves, start > 0))
    inner = moves[met][:, met]
    count, label = csgraph.connected_components(inner, connection="strong")
    origin, target = inner.nonzero()
    is_transient = np.zeros(count, bool)
    is_transient[label[origin[label[origin] != label[target]]]] = True
    closed = np.flatnonzero(~is_transient)

    chances = np.ones(count)
    if len(closed) > 1:
        passing, arriving = is_transient[label], start[met].astype(float)
        if passing.any():
            # Where they are left very seldom, the visits are only right in proportion.
            visits = _visits(inner[passing][:, passing], arriving[passing])
            leaving = (visits @ inner[passing]) * ~passing
            arriving = arriving + leaving * (arriving[passing].sum() / (leaving.sum() or 1.0))
        chances = np.bincount(label, arriving, count)
    shares = np.zeros(len(start))
    for component in closed:
        members = np.flatnonzero(label == component)
        shares[met[members]] = chances[component] * _stationary(inner[members][:, members])
    return shares


def reached_from(moves: Any, starts: Array) -> Array:
    """Flags the states that the flagged `starts` lead to, themselves included."""
    steps = csgraph.dijkstra(moves, indices=np.flatnonzero(starts), unweighted=True, min_only=True)
    return np.isfinite(steps)


def _stationary(moves: Any) -> Array:
    """Of one recurrent class, from the visits between two returns to a common state."""
    shares = np.ones(moves.shape[0])
    if len(shares) > 1:
        for _ in range(_ROUGH_STEPS):
            shares = (shares + shares @ moves) / 2
        others = np.arange(len(shares)) != shares.argmax()
        shares[others] = _visits(moves[others][:, others], moves[~others][:, others].toarray()[0])
        shares[~others] = 1.0
    return np.maximum(shares / shares.sum(), 0.0)


def _visits(moves: Any, inflow: Array) -> Array:
    # A hair on the diagonal keeps a state that is left with a chance below rounding solvable.
    system = (1 + 2.0**-52) * eye_array(len(inflow)) - moves.T
    return splu(system.tocsc(), diag_pivot_thresh=0.0).solve(inflow)
