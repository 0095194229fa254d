"""Small dense Markov chains, solved without a subtraction.

An LU solve of I - Q loses all accuracy when a state is left with a chance near rounding error, as
under always switch. The elimination of Grassmann, Taksar and Heyman (1985) does not.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel


@kernel
def expected_visits(moves: Array, exits: Array, inflow: Array) -> Array:
    """Solve visits = inflow + moves.T @ visits, for inflow[state, source].

    `moves[i, j]` and `exits[i]` are the chances of going to j and of leaving; every state must
    be able to leave.
    """
    moves, exits, visits = moves.copy(), exits.copy(), inflow.copy()
    count, sources = inflow.shape
    escape = np.empty(count)
    for state in range(count - 1, -1, -1):
        escape[state] = exits[state] + moves[state, :state].sum()
        for other in range(state):
            moves[state, other] /= escape[state]
        for other in range(state):
            through = moves[other, state]
            if through > 0:
                exits[other] += through * (exits[state] / escape[state])
                for target in range(state):
                    moves[other, target] += through * moves[state, target]
            for source in range(sources):
                visits[other, source] += visits[state, source] * moves[state, other]
    for state in range(count):
        for other in range(state):
            for source in range(sources):
                visits[state, source] += visits[other, source] * moves[other, state]
        for source in range(sources):
            visits[state, source] /= escape[state]
    return visits


def reachable(moves: Array, starts: Array) -> Array:
    """Flags the states that the flagged `starts` lead to, themselves included."""
    count = len(starts)
    graph = np.zeros((count + 1, count + 1), bool)
    graph[:count, :count], graph[count, :count] = moves > 0, starts
    found = np.zeros(count + 1, bool)
    found[breadth_first_order(csr_array(graph), count, return_predecessors=False)] = True
    return found[:count]


def long_run_classes(moves: Array, stalls: Array) -> tuple[list[tuple[float, Array]], float]:
    """Where a chain that starts in state 0, and can stall for good, ends up.

    Returns each recurrent class as (its chance, its stationary weights), and the chance to stall.
    """
    count = len(stalls)
    reached = reachable(moves, np.arange(count) == 0)
    _, label = connected_components(csr_array(moves > 0), connection="strong")
    leaks = ((moves > 0) & (label[:, None] != label)).any(axis=1) | (stalls > 0)
    transient = reached & np.isin(label, label[leaks])

    arrivals = (np.arange(count) == 0).astype(float)
    stall_chance = 0.0
    if transient[0]:
        exits = moves[np.ix_(transient, ~transient)].sum(axis=1) + stalls[transient]
        inner = moves[np.ix_(transient, transient)]
        visits = expected_visits(inner, exits, arrivals[transient, None])[:, 0]
        arrivals, stall_chance = visits @ moves[transient], float(visits @ stalls[transient])

    classes = []
    for name in np.unique(label[reached & ~transient]):
        members = np.flatnonzero(label == name)
        inflow = moves[np.ix_(members, members)].sum(axis=0)
        anchor = members[inflow.argmax()]  # a common state, so that the weights cannot overflow
        others = members[members != anchor]
        weights = (np.arange(count) == anchor).astype(float)
        inner = moves[np.ix_(others, others)]
        weights[others] = expected_visits(
            inner, moves[others, anchor], moves[anchor, others][:, None]
        )[:, 0]
        classes.append((float(arrivals[members].sum()), weights / weights.sum()))
    return classes, stall_chance
