"""A model at given caps, as arrays; and the Markov chain that a policy makes of those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.problems.model.exact.shares import stationary
from aoi_gym.support.arrays import Array
from aoi_gym.support.sparse_chain import long_run_shares, reached_from

Caps = dict[int, int]  # by a field's place in the state: the most that its size may be


@dataclass(frozen=True)
class ModelTables:
    """The states are in order of their unbounded fields' sum, so ageing mostly leads onward.

    Attributes:
        states: [state, field].
        moves: [state * actions + action, next state]. An action that was not followed has no moves.
        costs, usage: [state, action].
        start: The start's index.
    """

    states: Array
    moves: csr_array
    costs: Array
    usage: Array
    start: int
    caps: Caps

    def at_cap(self, field: int) -> Array:
        return np.abs(self.states[:, field]) >= self.caps[field]

    def certain(self, actions: Array) -> Array:
        """[state, action]: the chances of a policy that takes these."""
        return np.eye(self.costs.shape[1])[actions]


@dataclass(frozen=True)
class ModelChain:
    """`chances` is the policy, by state and action."""

    tables: ModelTables
    chances: Array

    @cached_property
    def moves(self) -> csr_array:
        count, actions = self.chances.shape
        rows = np.flatnonzero(self.chances)
        weights = (self.chances.ravel()[rows], (rows // actions, rows))
        return csr_array(weights, shape=(count, count * actions)) @ self.tables.moves

    @cached_property
    def shares(self) -> Array:
        """Of the slots in each state, in the long run from the start."""
        return long_run_shares(self.moves, 1.0 * self._is_start, stationary)

    @cached_property
    def reached(self) -> Array:
        return reached_from(self.moves, self._is_start)

    @cached_property
    def average_cost(self) -> float:
        return self.mean(self.tables.costs)

    @cached_property
    def average_usage(self) -> float:
        return self.mean(self.tables.usage)

    @cached_property
    def scale(self) -> float:
        """What tolerances are relative to: the mean size of a cost."""
        return self.mean(np.abs(self.tables.costs))

    def mean(self, by_state_and_action: Array) -> float:
        return float(self.shares @ (self.chances * by_state_and_action).sum(axis=1))

    def held_at_cap(self, field: int) -> Array:
        """Flags the states that it keeps coming back to, and from which the field never falls."""
        at_cap = self.tables.at_cap(field)
        held = at_cap & (self.shares > 0)
        return held & ~reached_from(self.moves.T, ~at_cap) if held.any() else held

    @property
    def _is_start(self) -> Array:
        return np.arange(len(self.chances)) == self.tables.start
