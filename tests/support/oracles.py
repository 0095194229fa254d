"""Slow, plain methods on the exported matrices. They assume no structure."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import spsolve


def value_iteration(mdp, most=100_000):
    """The optimum, and by state how much better switching is than skipping."""
    skip, switch = mdp.transitions
    values = np.zeros(len(mdp.costs))
    for _ in range(most):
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


def linear_program(mdp, budget):
    """The least cost within an airtime budget, over the shares of all (state, action), by HiGHS."""
    count = len(mdp.costs)
    balance = sparse.hstack([(moves - sparse.eye_array(count)).T for moves in mdp.transitions])
    equations = sparse.vstack((balance, np.ones((1, 2 * count))))
    found = linprog(
        np.tile(mdp.costs, 2),
        A_ub=mdp.sends.T.reshape(1, -1) * 1.0,
        b_ub=[budget],
        A_eq=equations,
        b_eq=np.arange(count + 1) == count,
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert found.success, found.message
    return found.fun
