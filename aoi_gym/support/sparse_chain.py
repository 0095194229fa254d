"""Where a sparse Markov chain spends its time in the long run, periodic or not."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from aoi_gym.support.arrays import Array

_ROUGH_STEPS = 50


def long_run_shares(
    moves: Any, start: Array, stationary: Callable[[Any], Array] | None = None
) -> Array:
    """The expected share of time in each state, from the distribution `start`.

    `stationary` solves one recurrent class; by default by factoring it.
    """
    stationary = stationary or stationary_by_factoring
    moves = csr_array(moves)
    moves.eliminate_zeros()
    met = np.flatnonzero(reached_from(moves, start > 0))
    inner = moves[met][:, met]
    label, is_transient = _classes(inner)
    count, closed = len(is_transient), np.flatnonzero(~is_transient)

    chances: Array = np.ones(count)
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
        shares[met[members]] = chances[component] * stationary(inner[members][:, members])
    return shares


def reached_from(moves: Any, starts: Array) -> Array:
    """Flags the states that the flagged `starts` lead to, themselves included."""
    steps = csgraph.dijkstra(moves, indices=np.flatnonzero(starts), unweighted=True, min_only=True)
    return np.isfinite(steps)


def gain_and_values(moves: Any, costs: Array) -> tuple[Array, Array]:
    """From each state: the average cost g, and values h with g + h = costs + moves @ h.

    h is 0 in the first state of each recurrent class.
    """
    label, is_transient = _classes(moves)
    passing, lasting = np.flatnonzero(is_transient[label]), np.flatnonzero(~is_transient[label])
    _, firsts, class_of = np.unique(label[lasting], return_index=True, return_inverse=True)
    # A first state's h is known, so its column can stand for its class's g.
    every, shape = np.arange(len(lasting)), (len(lasting), len(lasting))
    is_free = ~np.isin(every, firsts)
    system = (eye_array(len(lasting)) - moves[lasting][:, lasting]) @ diags_array(1.0 * is_free)
    system = (system + csr_array((np.ones(len(every)), (every, firsts[class_of])), shape)).tocsc()
    factors = splu(system)
    solved = factors.solve(costs[lasting])
    solved += factors.solve(costs[lasting] - system @ solved)
    gain, values = np.full(len(costs), solved[firsts[0]]), np.zeros(len(costs))
    gain[lasting], values[lasting] = solved[firsts[class_of]], solved * is_free
    if len(passing):
        onward = moves[passing]
        factors, leaving = _factored(onward[:, passing]), onward[:, lasting]
        if len(firsts) > 1:  # where they are left very seldom, sums are only right in proportion
            weights = factors.solve(leaving @ np.ones(len(lasting)))
            weighted = factors.solve(leaving @ gain[lasting])
            gain[passing] = np.divide(weighted, weights, out=gain[passing], where=weights > 0)
        values[passing] = factors.solve(costs[passing] - gain[passing] + leaving @ values[lasting])
    return gain, values


def _classes(moves: Any) -> tuple[Array, Array]:
    """Each state's communicating class, and whether each class can be left."""
    count, label = csgraph.connected_components(moves, connection="strong")
    origin, target = moves.nonzero()
    is_transient = np.zeros(count, bool)
    is_transient[label[origin[label[origin] != label[target]]]] = True
    return label, is_transient


def stationary_by_factoring(moves: Any) -> Array:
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
    return _factored(moves.T).solve(inflow)


def _factored(moves: Any) -> Any:
    """Of 1 - moves, for states that are left sooner or later."""
    # A hair on the diagonal keeps a state that is left with a chance below rounding solvable.
    system = (1 + 2.0**-52) * eye_array(moves.shape[0]) - moves
    return splu(system.tocsc(), diag_pivot_thresh=0.0)
