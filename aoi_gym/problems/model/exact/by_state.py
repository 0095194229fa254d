"""Figures for each state, with the caps raised until those that are asked for stop moving."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.problems.model.exact.forecast import require_room
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.row_index import ABSENT, RowIndex

_HIGHEST_CAP = 10**6


class _AtCaps(NamedTuple):
    tables: ModelTables
    numbers: RowIndex
    values: Array  # [state, figure]

    def of(self, states: Array) -> Array | None:
        rows = self.numbers.find(states)
        return None if (rows == ABSENT).any() else self.values[rows]


class ByState(ABC):
    """`caps` are those to begin with.

    Attributes:
        what: The figures, in a word.
        settled_columns: Those of them that must stop moving.
        tolerance: Of their last move, relative to each and to the usual cost of a slot.
    """

    what, settled_columns, tolerance = "values", slice(None), 1e-8

    def __init__(self, space: StateSpace, caps: Caps) -> None:
        self._space, self._caps, self._last_two = space, caps, list[_AtCaps]()

    @abstractmethod
    def computed(self, tables: ModelTables) -> Array:
        """[state, figure], at their caps."""

    def states_of(self, observations: Array) -> Array:
        """Of [observation, number], which are whole."""
        if observations.shape[1] != len(fields := self._space.slot.fields):
            raise ValueError(f"an observation is {fields}; got shape {observations.shape}")
        return observations

    def last_two(self, states: Array) -> tuple[Array, Array]:
        """The figures of states that have settled: at the caps before the last, and at the last."""
        before, now = self._last_two[0].of(states), self._last_two[-1].of(states)
        assert before is not None
        assert now is not None
        return before, now

    def of_observations(self, observations: Any) -> Array:
        """[..., figure]."""
        given = np.asarray(observations)
        is_whole = given.dtype.kind in "iuf" and given.ndim and np.isfinite(given).all()
        if not (is_whole and (given == np.round(given)).all()):
            raise ValueError(
                f"{self.what} take the bare environment's observations, which are whole numbers; "
                f"got {given}. Give those from before any wrapper"
            )
        if given.dtype == np.float32 and (np.abs(given) >= AGE_LIMIT).any():
            raise ValueError(
                "an observation that is cut at 2**24 does not fix the state; give "
                "env.unwrapped.state"
            )
        if not given.size:
            raise ValueError("there is no observation; give at least one")
        states = self.states_of(given.reshape(-1, given.shape[-1]).astype(np.int64))
        return self.of(states).reshape(*given.shape[:-1], -1)

    def of(self, states: Array) -> Array:
        known = [each.of(states) for each in self._last_two]
        if not known or any(each is None for each in known):
            self._space.require_unchanged()
            self._last_two = [self._at(self._caps_around(states), states)]
        moved = np.inf
        while True:
            tables, values = self._last_two[-1].tables, self._last_two[-1].of(states)
            assert values is not None
            if not any(tables.at_cap(field).any() for field in tables.caps):
                return values
            if len(self._last_two) == 2 and (moved := self._moved(states)) <= self.tolerance:
                return values
            growth = 0.5 if len(tables.caps) == 1 else 0.2
            caps = {field: cap + int(growth * cap) for field, cap in tables.caps.items()}
            try:
                require_room(self._space, tables, caps)
                self._last_two = [self._last_two[-1], self._at(caps, states)]
            except LimitError as error:
                if moved > 1e-3:
                    raise
                warnings.warn(
                    f"these {self.what} may be off by a relative {moved:.0e}: {error}",
                    AccuracyWarning,
                    stacklevel=4,
                )
                return values

    def _caps_around(self, states: Array) -> Caps:
        sizes = np.abs(states).max(axis=0).tolist()
        return {
            field: max(cap, sizes[field] + max(cap // 2, 8)) for field, cap in self._caps.items()
        }

    def _moved(self, states: Array) -> float:
        before, now = (each[:, self.settled_columns] for each in self.last_two(states))
        is_finite = np.isfinite(now) & np.isfinite(before)
        if (before != now)[~is_finite].any():
            return np.inf
        youngest = self._last_two[-1].tables.costs[:1000]
        scale = np.abs(now[is_finite]) + np.abs(youngest).mean() + 1e-300
        return float((np.abs(now[is_finite] - before[is_finite]) / scale).max(initial=0))

    def _at(self, caps: Caps, states: Array) -> _AtCaps:
        if max(caps.values(), default=0) > _HIGHEST_CAP:
            raise LimitError(
                f"these {self.what} need a cap above {_HIGHEST_CAP:,}, or are infinite; ask about "
                "smaller states"
            )
        tables = self._space.tables(caps)
        index = RowIndex.of(tables.states)
        if (is_new := index.find(states) == ABSENT).any():
            tables = self._space.tables(caps, also_from=states[is_new])
            index = RowIndex.of(tables.states)
        return _AtCaps(tables, index, self.computed(tables))
