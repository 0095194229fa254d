"""The best action in each observation that was seen, by the counted moves."""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from agents.learner import ObservationRule
from aoi_gym.policies.base import trusted
from aoi_gym.support.arrays import Array

_DISCOUNT = 0.999


def keys_of(observations: Array) -> Array:
    """One number for each row: a sum of its fields times fixed factors. Saved runs rely on it."""
    digests = [hashlib.sha256(b"field %d" % n).digest()[:8] for n in range(observations.shape[1])]
    return observations.astype(np.int64) @ np.frombuffer(b"".join(digests), "<i8")


def places_in(sorted_keys: Array, keys: Array) -> Array:
    """-1 for a key that is not there."""
    if len(sorted_keys) == 0:
        return np.full(len(keys), -1)
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, -1)


class Moves(NamedTuple):
    """Each different (state, action, next state), with its summed cost and its count."""

    states: Array
    actions: Array
    following: Array
    costs: Array
    counts: Array

    @classmethod
    def joined(cls, parts: list["Moves"]) -> "Moves":
        states, actions, following, costs, counts = map(np.concatenate, zip(*parts, strict=True))
        whole = keys_of(np.column_stack((states, actions, following, states >> 32)))
        _, firsts, kinds = np.unique(whole, return_index=True, return_inverse=True)
        sums = np.bincount(kinds, costs), np.bincount(kinds, counts)
        return cls(states[firsts], actions[firsts], following[firsts], *sums)


class Table(NamedTuple):
    keys: Array  # sorted
    actions: Array
    values: Array

    @classmethod
    def empty(cls) -> "Table":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    def improved(self, moves: Moves, action_count: int, sweeps: int) -> "Table":
        """Value iteration on the counted moves, from these values. Only tried actions count."""
        keys, states = np.unique(moves.states, return_inverse=True)
        following = places_in(keys, moves.following)
        # Nothing is known of a state that was never left, so such a move counts as staying put.
        following = np.where(following < 0, states, following)
        pairs, size = moves.actions * len(keys) + states, action_count * len(keys)
        tries = np.bincount(pairs, moves.counts, size)
        costs = np.where(tries > 0, np.bincount(pairs, moves.costs, size) / tries.clip(1), np.inf)
        chances = csr_array((moves.counts / tries[pairs], (pairs, following)), (size, len(keys)))

        values = np.append(self.values, self.values.max(initial=0))[places_in(self.keys, keys)]
        for _ in range(sweeps):
            action_values = (costs + _DISCOUNT * (chances @ values)).reshape(action_count, -1)
            values = action_values.min(axis=0)
            values -= values.min()
        return Table(keys, action_values.argmin(axis=0), values)


class CountedRule(ObservationRule):
    """The table's action, or with the chance `exploration` any. In an unseen state, any."""

    query_cost = 4

    def __init__(self, table: Table, action_count: int, exploration: float = 0.0) -> None:
        if table.keys.ndim != 1 or table.keys.shape != table.actions.shape:
            raise ValueError(
                f"the table's shapes {table.keys.shape} and {table.actions.shape} differ"
            )
        greedy = np.eye(action_count)[table.actions]
        at_random = np.full((1, action_count), 1 / action_count)
        self._keys = table.keys
        self._chances = np.vstack(((1 - exploration) * greedy + exploration * at_random, at_random))

    @trusted
    def action_probabilities(self, observations: Array) -> Array:
        return self._chances[places_in(self._keys, keys_of(observations))]
