"""The best rules of a discounted sum, and of an episode."""

from typing import Any

import numpy as np

from aoi_gym.link import Link
from aoi_gym.policies.base import Policy, trusted
from aoi_gym.problems.model.policies import StateTable
from aoi_gym.support.arrays import Array


def padded(observations: Array, width: int) -> Array:
    """The fields that a link hides are 0 wherever there is a decision."""
    return np.pad(observations, ((0, 0), (0, width - observations.shape[1])))


class LinkTable(Policy):
    """A link's rule, as a table of its states. Past the cap on the age it acts as at that."""

    def __init__(self, link: Link, table: StateTable) -> None:
        self.link, self._table = link, table

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        observations = np.column_stack((age, remaining, size, arrival))
        states = padded(observations, self._table.states.shape[1])
        return self._table.action_probabilities(states)[:, 1]

    @trusted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        ages = np.arange(1, self._table.caps["age"] + 1)
        cells = (np.repeat(column, len(ages)) for column in (remaining, size, arrival))
        chances = self.switch_probability(np.tile(ages, len(size)), *cells)
        positions, before = np.nonzero(np.diff(chances.reshape(len(size), len(ages))))
        return positions, ages[before + 1]


class EpisodeRule:
    """The best rule for an episode. Its memory is the number of slots that it has played.

    Pass the `state` that `predict` returns back to it in each slot, as for a recurrent network.
    After the last slot it begins again.

    Attributes:
        link: The problem that it is for.
        slots: The length of the episode.
    """

    has_memory = True

    def __init__(self, link: Any, table: StateTable, actions: Array) -> None:
        """`actions` is [slot, row of the table]."""
        self.link, self.slots = link, len(actions)
        self._table, self._actions = table, actions

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, tuple[Array]]:
        """Actions for one observation or a batch, and the state for the next call."""
        observed = np.asarray(observation)
        rows = self.rows_of(observed.reshape(-1, observed.shape[-1]))
        played = np.zeros(len(rows), np.int64) if state is None else np.ravel(state[0])
        if episode_start is not None:
            played = np.where(np.ravel(episode_start), 0, played)
        return self.actions_in(played, rows).reshape(observed.shape[:-1]), (played + 1,)

    def rows_of(self, observations: Array) -> Array:
        if isinstance(self.link, Link) and observations.shape[1] == 4:
            observations = padded(observations, self._table.states.shape[1])
        return self._table.rows_of(observations)

    def actions_in(self, slot: Any, rows: Array) -> Array:
        return self._actions[slot % self.slots, rows].astype(np.int64)

    def __repr__(self) -> str:
        return f"<EpisodeRule for {self.slots:,} slots on {self.link}>"
