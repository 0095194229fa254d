"""A rule that takes turns between two rules, where mixing them state by state does not work.

With periodic arrivals, each of the two can have states that it never leaves. A mixture then ends up
with one of them for good. Taking turns does meet a budget, but each change of turn costs a little,
so the optimum is only approached, with ever longer turns.

A sender that changes turns at random has some long-run share x(s, a) of each state and action. The
rule that takes a in s with the chance x(s, a) / x(s) has the same shares, and needs no memory.
"""

import math

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from aoi_gym.exact.chain.mdp import to_mdp
from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.policies.base import Policy
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy, as_thresholds
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError
from aoi_gym.support.sparse_chain import long_run_shares

EXTRA_COST = 1e-4  # relative; less would need longer turns, and so a longer play to show its cost
_MOST_ROUNDS = 8


def taking_turns(
    link: Link, eager: Policy, thrifty: Policy, budget: float, least_cost: float, horizon: int
) -> tuple[ThresholdPolicy, float]:
    """The rule, and the mean slots of one turn each. Ages from `horizon` on are treated alike."""
    settles_at = Penalty.of(link.penalty).settles_at or 0
    turns = _Turns(link, (eager, thrifty), max(horizon, settles_at, 2 * link.max_size) + 1)
    length = 20.0 * (link.mean_gap + link.max_size)
    for _ in range(_MOST_ROUNDS):
        try:
            shares = turns.within(budget, length)
        except ValueError:  # the changes of turn alone take more airtime than there is
            length *= 8
            continue
        extra = float(turns.mdp.costs @ shares.sum(axis=1)) / least_cost - 1
        if extra <= EXTRA_COST:
            return turns.as_rule(shares), length
        length *= 1.2 * extra / EXTRA_COST
    raise ConvergenceError(f"no rule that was found for {link} comes near its least cost")


class _Turns:
    def __init__(self, link: Link, rules: tuple[Policy, Policy], oldest: int) -> None:
        self._link, self._rules, self._oldest = link, rules, oldest
        self.mdp = to_mdp(link, oldest)
        self._deciding = np.flatnonzero(self.mdp.states[:, 3] > 0)
        self._chances = np.zeros((2, len(self.mdp.states)))
        for chances, rule in zip(self._chances, rules, strict=True):
            chances[self._deciding] = rule.switch_probability(
                *self.mdp.states[self._deciding, :4].T
            )
        skip, switch = self.mdp.transitions
        self._moves = [
            sparse.diags_array(1 - chances) @ skip + sparse.diags_array(chances) @ switch
            for chances in self._chances
        ]

    def within(self, budget: float, length: float) -> Array:
        """The shares, with the two turns so long that they use just the budget."""

        def over(log_odds: float) -> float:
            return float((self._shares(log_odds, length) * self.mdp.sends).sum()) - budget

        return self._shares(brentq(over, -30, 30, xtol=1e-13), length)

    def _shares(self, log_odds: float, length: float) -> Array:
        """[state, action]. `log_odds` are those of the eager rule's turn."""
        ends = [1 / (1 + length / (1 + math.exp(sign * log_odds))) for sign in (-1, 1)]
        eager, thrifty = self._moves
        both = sparse.block_array(
            [[(1 - ends[0]) * eager, ends[0] * eager], [ends[1] * thrifty, (1 - ends[1]) * thrifty]]
        )
        start = np.append(self.mdp.initial, 0 * self.mdp.initial)
        by_turn = long_run_shares(both, start).reshape(2, -1)
        skipping = (by_turn * (1 - self._chances)).sum(axis=0)
        return np.column_stack((skipping, (by_turn * self._chances).sum(axis=0)))

    def as_rule(self, shares: Array) -> ThresholdPolicy:
        age, *state = self.mdp.states[self._deciding, :4].T
        layout = Layout.of(self._link)
        table = np.zeros((layout.cell_count, self._oldest + 1, 2))
        np.add.at(table, (layout.cells(*state)[0], age), shares[self._deciding])
        return as_thresholds(self._link, {_ByShares(layout, table, self._rules[0]): 1.0})


class _ByShares(Policy):
    """`shares` is by [cell, age, action]. States with none are left to `otherwise`."""

    def __init__(self, layout: Layout, shares: Array, otherwise: Policy) -> None:
        self._layout, self._shares, self._otherwise = layout, shares, otherwise

    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        age = np.minimum(age, self._shares.shape[1] - 1)
        skips, switches = self._shares[self._layout.cells(remaining, size, arrival)[0], age].T
        usual = 1.0 * self._otherwise.switch_probability(age, remaining, size, arrival)
        return np.divide(switches, skips + switches, out=usual, where=skips + switches > 0)

    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        position, age = np.indices((len(size), self._shares.shape[1] - 1)).reshape(2, -1)
        states = (remaining[position], size[position], arrival[position])
        chances = self.switch_probability(age + 1, *states).reshape(len(size), -1)
        position, before = np.nonzero(np.diff(chances, axis=1))
        return position, before + 2
