"""Every state's Whittle index at given caps, by following the optimum as the price rises.

Under one policy, what an action costs beyond the policy's own is linear in the price. The policy
stays optimal until the first of those lines falls below 0, and then changes in that one state. That
changes one row of its equations, so their solution follows from one more solve with the old
factors. The idea is that of Gast, Gaujal and Khun (Mathematical Methods of Operations Research 97,
2023), for sparse matrices and any number of actions.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from aoi_gym.problems.model.exact.tables import ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError, LimitError
from aoi_gym.support.progress import SlowWork

MAX_STATES = 40_000
_DISCOUNT = 1 - 1e-11  # so that a policy with several recurrent classes has a solution too
_UPDATES = 48  # between two factorings
_NO_SLOPE, _SAME_PRICE = 1e-9, 1e-7
_MOST_CHANGES = 20  # for each state and action


class Indices(NamedTuple):
    """By state. A price is infinite if that never happens.

    Attributes:
        indices: The least price at which resting is best.
        action: The one that is best just below that.
        acts_again, rests_again: The next prices at which that changes.
    """

    indices: Array
    action: Array
    acts_again: Array
    rests_again: Array


def indices_at(tables: ModelTables) -> Indices:
    count, actions = tables.costs.shape
    if count > MAX_STATES:
        raise LimitError(
            f"indices take at most {MAX_STATES:,} states, and these need {count:,}; ask about "
            "smaller states, or make the model smaller"
        )
    progress = SlowWork(f"finding the indices of {count:,} states")
    policy = _best_of_those_that_act(tables)
    changes, made = np.full((count, 3), np.inf), np.zeros(count, int)
    price, last_action = -np.inf, policy.actions.copy()
    usual_cost = np.abs(tables.costs[:100]).mean()
    for _ in range(_MOST_CHANGES * count * actions):
        if (change := policy.next_change()) is None:
            return Indices(changes[:, 0], last_action, changes[:, 1], changes[:, 2])
        state, action, price = change[0], change[1], max(price, change[2])
        if (action == 0) != (policy.actions[state] == 0):
            before = changes[state, min(made[state], 3) - 1]
            if 0 < made[state] <= 3 and price - before <= _SAME_PRICE * (abs(price) + usual_cost):
                made[state] -= 1  # only a tie had changed it
                changes[state, made[state]] = np.inf
            else:
                changes[state, made[state] : made[state] + 1] = price
                made[state] += 1
        elif not made[state]:
            last_action[state] = action
        policy.change(state, action)
        progress.tell(f"at the price {price:.4g}")
    raise ConvergenceError(f"the indices of {count:,} states did not settle; look for exact ties")


class _Policy:
    """
    Attributes:
        lines: [2, state * actions + action]: its cost beyond the policy's, at the price 0 and for
            each unit of the price.
    """

    def __init__(self, tables: ModelTables, actions: Array) -> None:
        self._count, self._width = tables.costs.shape
        self.actions, self._firsts = actions, np.arange(self._count) * self._width
        acts = np.tile(np.arange(self._width) > 0, self._count)
        self._own = np.array([tables.costs.ravel(), acts])
        # The start's relative value is 0, so its column can stand for the gain.
        self._is_start = np.arange(self._count) == tables.start
        self._moves = csr_array(_DISCOUNT * tables.moves @ diags_array(1.0 * ~self._is_start))
        gain = (np.ones(self._count), (np.arange(self._count), np.full(self._count, tables.start)))
        self._left = eye_array(self._count) * ~self._is_start + csr_array(gain, (self._count,) * 2)
        self._columns = np.empty((_UPDATES, self._count))
        self._rows = np.empty((_UPDATES, self._count))
        self.factor()

    def factor(self) -> None:
        taken = self._firsts + self.actions
        self._factors, self._updates = splu((self._left - self._moves[taken]).tocsc()), 0
        self._totals = self._own + (self._moves @ self._factors.solve(self._own[:, taken].T)).T
        self._compare()

    def next_change(self) -> tuple[int, int, float] | None:
        """The state, the action and the price."""
        costs, slopes = self.lines
        if not len(falling := np.flatnonzero(slopes < -_NO_SLOPE)):
            return None
        prices = costs[falling] / -slopes[falling]
        first = prices.argmin()
        state, action = divmod(int(falling[first]), self._width)
        return state, action, float(prices[first])

    def change(self, state: int, action: int) -> None:
        new, old = (state * self._width + each for each in (action, self.actions[state]))
        self.actions[state], done = action, self._updates
        if done == _UPDATES:
            return self.factor()
        unit, change = np.zeros((2, self._count))
        unit[state] = 1.0
        for row, sign in ((new, 1), (old, -1)):
            edges = slice(*self._moves.indptr[row : row + 2])
            change[self._moves.indices[edges]] += sign * self._moves.data[edges]
        # The inverse is the factors' own, plus columns times rows: one pair for each update.
        column = self._factors.solve(unit) + self._rows[:done, state] @ self._columns[:done]
        places = np.flatnonzero(change)
        through = self._columns[:done, places] @ change[places]
        row_part = self._factors.solve(change, "T") + through @ self._rows[:done]
        if not 1e-4 < (pivot := 1 - change[places] @ column[places]) < 1e4:
            return self.factor()  # the recurrent classes change, and rounding would grow
        self._columns[done], self._rows[done], self._updates = column / pivot, row_part, done + 1
        self._totals += self.lines[:, new, None] * (self._moves @ self._columns[done])
        return self._compare()

    def _compare(self) -> None:
        own = self._totals[:, self._firsts + self.actions]
        self.lines = self._totals - np.repeat(own, self._width, axis=1)


def _best_of_those_that_act(tables: ModelTables) -> _Policy:
    """It is the optimum at a price that is low enough."""
    policy, tried = _Policy(tables, np.ones(len(tables.states), int)), set()
    while policy.actions.tobytes() not in tried:
        tried.add(policy.actions.tobytes())
        beyond = policy.lines[0].reshape(tables.costs.shape)[:, 1:]
        improves = beyond.min(axis=1) < -1e-11 * np.abs(tables.costs).max()
        policy.actions[improves] = 1 + beyond.argmin(axis=1)[improves]
        policy.factor()
    return policy
