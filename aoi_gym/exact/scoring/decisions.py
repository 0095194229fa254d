"""A policy's decisions on one link, stored as the changes from each age to the next."""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.switch_asker import SwitchAsker
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

MAX_CHANGES = 30_000_000
_BATCH = 2**16


class Changes(NamedTuple):
    """From `age` on, `cell` switches with probability `chance`. In order of age; all start at 0."""

    age: Array
    cell: Array
    chance: Array


class Decisions:
    """Asks the policy about each state once, as far into old age as the evaluation needs."""

    def __init__(self, policy: PolicyLike, chain: Chain) -> None:
        self.query = SwitchAsker(policy)
        layout = chain.layout
        self._columns = len(layout.arrivals)
        cell, remaining, size, arrival = layout.decision_cells()
        possible = _sums_of_gaps(chain)[size - remaining]
        self._cell = cell[possible]
        self._states = (remaining[possible], size[possible], arrival[possible])
        self._first_age = layout.youngest(*self._states[:2])
        self._latest = np.zeros(len(self._cell))
        self._parts: list[Changes] = []
        self._count = 0
        self.examined = layout.least_age - 1
        self.settled: int | None = None
        """The age from which the policy says it no longer changes."""
        if (points := self.query.change_points(*self._states)) is not None:
            self._ask_at(*points)

    @property
    def per_age(self) -> int:
        """How many states one age holds."""
        return len(self._cell)

    def examine(self, horizon: int) -> None:
        """Learn the decisions at every age up to `horizon`."""
        while self.settled is None and self.examined < horizon:
            last = min(self.examined + max(_BATCH // self.per_age, 1), horizon)
            ages = np.arange(self.examined + 1, last + 1)
            chance = self._ask(ages, np.arange(self.per_age))
            step, position = np.nonzero(chance != np.vstack((self._latest, chance[:-1])))
            self._add(Changes(ages[step], self._cell[position], chance[step, position]))
            self._latest, self.examined = chance[-1], last

    def first_surprise(self, ages: Array, rows: Array) -> int | None:
        """The first of `ages` at which the flagged rows differ from the oldest examined age."""
        positions = np.flatnonzero(rows[self._cell // self._columns])
        for batch in np.array_split(ages, min(len(ages), len(ages) * len(positions) // _BATCH + 1)):
            differs = (self._ask(batch, positions) != self._latest[positions]).any(axis=1)
            if differs.any():
                return int(batch[differs.argmax()])
        return None

    def last_change(self, rows: Array) -> int:
        changes = self.changes()
        return int(changes.age[rows[changes.cell // self._columns]].max(initial=0))

    def changes(self) -> Changes:
        if len(self._parts) != 1:
            nothing = Changes(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
            self._parts = [Changes(*map(np.concatenate, zip(nothing, *self._parts, strict=True)))]
        return self._parts[0]

    def _ask(self, ages: Array, positions: Array) -> Array:
        """[age, position] switch probabilities; 0 for a state too young to exist."""
        columns = [np.repeat(ages, len(positions))]
        columns += [np.tile(column[positions], len(ages)) for column in self._states]
        exists = (ages[:, None] >= self._first_age[positions]).ravel()
        if exists.all():
            chance = self.query(*columns)
        else:
            chance = np.zeros(len(exists))
            chance[exists] = self.query(*(column[exists] for column in columns))
        return chance.reshape(len(ages), -1)

    def _ask_at(self, positions: Array, ages: Array) -> None:
        positions = np.concatenate((np.arange(self.per_age), positions))
        ages = np.concatenate((np.ones(self.per_age, np.int64), ages))
        order = np.argsort(ages, kind="stable")
        positions, ages = positions[order], ages[order]
        chance = self.query(ages, *(column[positions] for column in self._states))
        self._add(Changes(ages, self._cell[positions], chance))
        self.settled = int(ages[-1])

    def _add(self, part: Changes) -> None:
        self._count += len(part.age)
        if self._count > MAX_CHANGES:
            raise LimitError(
                f"the policy's answer changes more than {MAX_CHANGES:,} times by age "
                f"{part.age[-1]}, too often to score exactly on this link; use simulate"
            )
        self._parts.append(part)


def _sums_of_gaps(chain: Chain) -> Array:
    """For each time in service, whether an arrival can fall at it."""
    possible = np.zeros(chain.nodes.size.max(), bool)
    possible[0] = True
    gaps = chain.service.gaps
    for gap in gaps[gaps < len(possible)]:
        shift = int(gap)
        while shift < len(possible):
            possible[shift:] |= possible[:-shift].copy()
            shift *= 2
    return possible
