"""A model at given caps, as arrays; and the Markov chain that a policy makes of those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.problems.model.exact.shares import stationary
from aoi_gym.support.arrays import Array
from aoi_gym.support.sparse_chain import LongRun, long_run

Caps = dict[int, int]  # by a field's place in the state: the most that its size may be


@dataclass(frozen=True)
class ModelTables:
    """The states are in order of their unbounded fields' sum, so ageing mostly leads onward.

    Attributes:
        states: [state, field].
        moves: [state * actions + action, next state]. An action that was not followed has no moves.
        costs, usage: [state, action].
        start: The start's index.
        allowed: [state, action]; None if all are. A forbidden action has the first allowed's moves.
    """

    states: Array
    moves: csr_array
    costs: Array
    usage: Array
    start: int
    caps: Caps
    allowed: Array | None = None

    def at_cap(self, field: int) -> Array:
        return np.abs(self.states[:, field]) >= self.caps[field]

    def release_moves(self) -> None:
        """To make room for larger tables. Means that have been found can still be read."""
        vars(self)["moves"] = None

    def certain(self, actions: Array) -> Array:
        """[state, action]: the chances of a policy that takes these."""
        return np.eye(self.costs.shape[1])[actions]


@dataclass(frozen=True)
class ModelChain:
    """`chances` is the policy, by state and action."""

    tables: ModelTables
    chances: Array

    def matrix(self) -> csr_array:
        """[state, next state]. It is large, and so is not kept."""
        count, actions = self.chances.shape
        rows = np.flatnonzero(self.chances)
        if len(rows) == count and (self.chances.ravel()[rows] == 1).all():
            return self.tables.moves[rows]
        weights = (self.chances.ravel()[rows], (rows // actions, rows))
        return csr_array(weights, shape=(count, count * actions)) @ self.tables.moves

    @cached_property
    def shares(self) -> Array:
        """Of the slots in each state, in the long run from the start."""
        return self._long_run.shares

    @cached_property
    def reached(self) -> Array:
        return self._long_run.is_met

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
        if not held.any():
            return held
        classes = self._long_run.classes
        falls_in_class = np.bincount(classes, ~at_cap) > 0
        return held & ~falls_in_class[classes]

    @cached_property
    def _long_run(self) -> LongRun:
        is_start = np.arange(len(self.chances)) == self.tables.start
        return long_run(self.matrix(), 1.0 * is_start, stationary)
