"""Small dense Markov chains, solved without a subtraction.

An LU solve of I - Q loses all accuracy when a state is left with a chance near rounding error, as
under always switch. The elimination of Grassmann, Taksar and Heyman (1985) does not.
"""

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place


def expected_visits(moves: Array, exits: Array, inflow: Array) -> Array:
    """Solve visits = inflow + moves.T @ visits, for inflow[state, stream].

    `moves[i, j]` and `exits[i]` are the chances of going to j and of leaving; every state must
    be able to leave.
    """
    visits = inflow.copy()
    _eliminate(moves.copy(), exits.copy(), visits, np.empty(len(exits)))
    return visits


@in_place
def _eliminate(moves: Array, exits: Array, visits: Array, escape: Array) -> None:
    count, streams = visits.shape
    for state in range(count - 1, -1, -1):
        escape[state] = exits[state]
        for other in range(state):
            escape[state] += moves[state, other]
        for other in range(state):
            moves[state, other] /= escape[state]
        for other in range(state):
            through = moves[other, state]
            if through > 0:
                exits[other] += through * (exits[state] / escape[state])
                for target in range(state):
                    moves[other, target] += through * moves[state, target]
            for stream in range(streams):
                visits[other, stream] += visits[state, stream] * moves[state, other]
    for state in range(count):
        for other in range(state):
            for stream in range(streams):
                visits[state, stream] += visits[other, stream] * moves[other, state]
        for stream in range(streams):
            visits[state, stream] /= escape[state]


def reachable(moves: Array, starts: Array) -> Array:
    """Flags the states that the flagged `starts` lead to, themselves included."""
    found = newest = starts
    while newest.any():
        newest = (moves[newest] > 0).any(axis=0) & ~found
        found = found | newest
    return found


def long_run_classes(
    moves: Array, stalls: Array, start: Array
) -> tuple[list[tuple[float, Array]], Array]:
    """Where a chain with the first distribution `start`, which can stall for good, ends up.

    Returns each recurrent class as (its chance, its stationary weights), and the expected visits
    to each transient state.
    """
    count = len(stalls)
    transient = reachable(moves, start > 0)
    undecided = transient & ~reachable(moves.T, stalls > 0)
    inflow, recurrent = moves[transient].sum(axis=0), []
    while undecided.any():
        # A common state, so that the weights below cannot overflow.
        anchor = np.arange(count) == np.where(undecided, inflow, -1).argmax()
        onward, leading_here = reachable(moves, anchor), reachable(moves.T, anchor)
        if leading_here[onward].all():
            recurrent.append((anchor, onward))
            transient = transient & ~onward
        undecided &= ~leading_here

    passing = np.zeros(count)
    if transient.any():
        exits = moves[np.ix_(transient, ~transient)].sum(axis=1) + stalls[transient]
        inner = moves[np.ix_(transient, transient)]
        passing[transient] = expected_visits(inner, exits, start[transient, None])[:, 0]
    arrivals = start + passing @ moves

    classes = []
    for anchor, members in recurrent:
        others, weights = members & ~anchor, anchor * 1.0
        inner, leaving = moves[others][:, others], moves[anchor][:, others].T
        weights[others] = expected_visits(inner, moves[others][:, anchor][:, 0], leaving)[:, 0]
        classes.append((float(arrivals[members].sum()), weights / weights.sum()))
    return classes, passing
