"""Where a sparse Markov chain spends its time in the long run, periodic or not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from aoi_gym.support.arrays import Array

_ROUGH_STEPS = 50


class LongRun(NamedTuple):
    """By state: the expected share of time, whether it is ever met, and its communicating class."""

    shares: Array
    is_met: Array
    classes: Array


def long_run_shares(moves: Any, start: Array) -> Array:
    return long_run(moves, start, stationary_by_factoring).shares


def long_run(moves: Any, start: Array, stationary: Callable[[Any], Array]) -> LongRun:
    """From the distribution `start`. `stationary` solves one recurrent class."""
    moves = csr_array(moves)
    moves.eliminate_zeros()
    is_met, (label, is_transient) = reached_from(moves, start > 0), _classes(moves)
    passing = is_met & is_transient[label]
    closed = np.flatnonzero(np.bincount(label[is_met & ~passing]))

    chances: Array = np.ones(len(is_transient))
    if len(closed) > 1:
        arriving = start.astype(float)
        if passing.any():
            # Where they are left very seldom, the visits are only right in proportion.
            visits = _visits(moves[passing][:, passing], arriving[passing])
            leaving = (visits @ moves[passing]) * ~passing
            arriving = arriving + leaving * (arriving[passing].sum() / (leaving.sum() or 1.0))
        chances = np.bincount(label, arriving, len(is_transient))
    shares = np.zeros(len(start))
    for component in closed:
        members = np.flatnonzero(label == component)
        shares[members] = chances[component] * stationary(_within_closed(moves, members))
    return LongRun(shares, is_met, label)


def _within_closed(moves: Any, members: Array) -> Any:
    """`moves[members][:, members]` for a class that is never left, with one copy fewer."""
    if len(members) == moves.shape[0]:
        return moves
    rows, place = moves[members], np.zeros(moves.shape[0], moves.indices.dtype)
    place[members] = np.arange(len(members))
    return csr_array((rows.data, place[rows.indices], rows.indptr), (len(members), len(members)))


def reached_from(moves: Any, starts: Array) -> Array:
    """Flags the states that the flagged `starts` lead to, themselves included."""
    if len(firsts := np.flatnonzero(starts)) != 1:
        return np.isfinite(csgraph.dijkstra(moves, indices=firsts, unweighted=True, min_only=True))
    is_reached = np.zeros(len(starts), bool)
    is_reached[csgraph.breadth_first_order(moves, firsts[0], return_predecessors=False)] = True
    return is_reached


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
    origin = np.repeat(label, np.diff(moves.indptr))
    is_transient = np.zeros(count, bool)
    is_transient[origin[(origin != label[moves.indices]) & (moves.data != 0)]] = True
    return label, is_transient


def stationary_by_factoring(moves: Any) -> Array:
    """Of one recurrent class, from the visits between two returns to a common state."""
    shares = np.ones(moves.shape[0])
    if len(shares) > 1:
        onward = moves.T  # once, as each transposing costs more than the product
        for _ in range(_ROUGH_STEPS):
            shares = (shares + onward @ shares) / 2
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
