"""Slow, plain methods on the exported matrices. They assume no structure."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def value_iteration(mdp):
    """The optimum, and by state how much better switching is than skipping."""
    skip, switch = mdp.transitions
    values = np.zeros(len(mdp.costs))
    for _ in range(100_000):
        change = mdp.costs + np.minimum(skip @ values, switch @ values) - values
        if np.ptp(change) < 1e-10:
            return change.mean(), skip @ values - switch @ values
        values += 0.7 * (change - change[0])
    raise AssertionError("value iteration did not settle")


def stationary(mdp, rule):
    """The long-run share of each state, for a rule with one recurrent class."""
    chance = np.asarray(rule(*mdp.states[:, :4].T), float)
    moves = (
        sparse.diags_array(1 - chance) @ mdp.transitions[0]
        + sparse.diags_array(chance) @ mdp.transitions[1]
    )
    # Replace one balance equation with the sum of the shares.
    equations = sparse.vstack(
        ((moves.T - sparse.eye_array(len(chance))).tocsr()[1:], np.ones((1, len(chance))))
    )
    return spsolve(equations.tocsc(), np.arange(len(chance)) == len(chance) - 1), chance


def wobbly(age, remaining, size, arrival):
    """Depends on everything, is not monotone, sometimes idles, and always ends up delivering."""
    young = 0.15 + 0.1 * ((3 * age + 5 * remaining + size + 2 * arrival) % 8)
    return np.where(age > 25, remaining == 0, young)
