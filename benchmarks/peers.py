"""General MDP solvers on the exported matrices. Each returns a call that gives the optimum."""

from collections.abc import Callable

import mdpsolver
import numpy as np
import quantecon
import scipy.sparse

from aoi_gym.exact.chain.mdp import MDP


def scipy_value_iteration(mdp: MDP) -> Callable[[], float]:
    """Relative value iteration to a span of 1e-9."""
    skip, switch = mdp.transitions

    def solve() -> float:
        values = np.zeros(len(mdp.costs))
        while True:
            updated = mdp.costs + np.minimum(skip @ values, switch @ values)
            change = updated - values
            if (high := change.max()) - (low := change.min()) < 1e-9:
                return (low + high) / 2
            values = updated - updated[0]

    return solve


def quantecon_policy_iteration(mdp: MDP) -> Callable[[], float]:
    """QuantEcon has only the discounted criterion, so the discount is within 1e-9 of 1."""
    count, discount = len(mdp.costs), 1 - 1e-9
    states, actions = np.tile(np.arange(count), 2), np.repeat([0, 1], count)
    moves = scipy.sparse.csr_matrix(scipy.sparse.vstack(mdp.transitions))
    model = quantecon.markov.DiscreteDP(-mdp.costs[states], moves, discount, states, actions)
    start = np.zeros(count)
    return lambda: -(1 - discount) * model.solve("policy_iteration", start, max_iter=20).v[0]


def mdpsolver_iteration(mdp: MDP) -> Callable[[], Callable[[], None]]:
    """Average criterion at tolerance 1e-6. A solved model starts warm, so each run builds anew."""
    rows = [matrix.tolil() for matrix in mdp.transitions]
    chances, columns = (
        [list(pair) for pair in zip(*(getattr(m, part) for m in rows), strict=True)]
        for part in ("data", "rows")
    )
    rewards = [[-cost, -cost] for cost in mdp.costs.tolist()]

    def build() -> Callable[[], None]:
        model = mdpsolver.model()
        model.mdp(discount=0.99, rewards=rewards, tranMatProbs=chances, tranMatColumns=columns)
        return lambda: model.solve(tolerance=1e-6, criterion="average", parallel=False)

    return build
