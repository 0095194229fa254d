"""`ValueTable`: values, with the caps raised until those that are asked for stop moving."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.problems.episodes import sums
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.episodes.settling import Player
from aoi_gym.problems.episodes.subjects import Subject
from aoi_gym.problems.model.exact.forecast import require_room
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.row_index import ABSENT, RowIndex

_TOLERANCE = 1e-8  # relative to a value, and to the usual cost of a slot
_HIGHEST_CAP = 10**6


class _AtCaps(NamedTuple):
    tables: ModelTables
    numbers: RowIndex
    values: Array  # [state]: its value, and then each action's

    def of(self, states: Array) -> Array | None:
        rows = self.numbers.find(states)
        return None if (rows == ABSENT).any() else self.values[rows]


class ValueTable:
    """Of a `player`, or of the optimum. `caps` are those to begin with."""

    def __init__(
        self,
        subject: Subject,
        criterion: Criterion,
        player: Player | None,
        caps: Caps,
        slots_played: int = 0,
    ) -> None:
        self._subject, self._criterion, self._player = subject, criterion, player
        self._caps, self._slots_played = caps, slots_played
        self._last_two: list[_AtCaps] = []

    def of_observations(self, observations: Any) -> Array:
        """[..., 1 + action]: the value, and then each action's."""
        given = np.asarray(observations)
        is_whole = given.dtype.kind in "iuf" and given.ndim and np.isfinite(given).all()
        if not (is_whole and (given == np.round(given)).all()):
            raise ValueError(
                f"values take the bare environment's observations, which are whole numbers; got "
                f"{given}. Give those from before any wrapper"
            )
        if given.dtype == np.float32 and (np.abs(given) >= AGE_LIMIT).any():
            raise ValueError(
                "an observation that is cut at 2**24 does not fix the state; give "
                "env.unwrapped.state"
            )
        states = self._subject.states_of(given.reshape(-1, given.shape[-1]).astype(np.int64))
        width = 1 + self._subject.space.action_count
        return (self.of(states) if len(states) else np.empty(0)).reshape(*given.shape[:-1], width)

    def of(self, states: Array) -> Array:
        known = [each.of(states) for each in self._last_two]
        if len(known) < 2 or known[0] is None or known[1] is None:
            self._subject.space.require_unchanged()
            self._last_two = [self._at(self._caps_around(states), states)]
        moved = np.inf
        while True:
            tables, values = self._last_two[-1].tables, self._last_two[-1].of(states)
            assert values is not None
            if not any(tables.at_cap(field).any() for field in tables.caps):
                return values
            if len(self._last_two) == 2 and (moved := self._moved(states)) <= _TOLERANCE:
                return values
            growth = 0.5 if len(tables.caps) == 1 else 0.2
            caps = {field: cap + int(growth * cap) for field, cap in tables.caps.items()}
            try:
                require_room(self._subject.space, tables, caps)
                self._last_two = [self._last_two[-1], self._at(caps, states)]
            except LimitError as error:
                if moved > 1e-3:
                    raise
                warnings.warn(
                    f"these values may be off by a relative {moved:.0e}: {error}",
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
        before, now = (each.of(states) for each in self._last_two)
        assert before is not None
        assert now is not None
        is_finite = np.isfinite(now) & np.isfinite(before)
        if (before != now)[~is_finite].any():
            return np.inf
        youngest = self._last_two[-1].tables.costs[:1000]
        scale = np.abs(now[is_finite]) + np.abs(youngest).mean() + 1e-300
        return float((np.abs(now[is_finite] - before[is_finite]) / scale).max())

    def _at(self, caps: Caps, states: Array) -> _AtCaps:
        if max(caps.values(), default=0) > _HIGHEST_CAP:
            raise LimitError(
                f"these values need a cap above {_HIGHEST_CAP:,}, or are infinite; ask about "
                "smaller states"
            )
        subject, player = self._subject, self._player
        tables = subject.space.tables(caps)
        index = RowIndex.of(tables.states)
        if (is_new := index.find(states) == ABSENT).any():
            tables = subject.space.tables(caps, also_from=states[is_new])
            index = RowIndex.of(tables.states)
        plan = None if player is None else player.plan(tables)
        later = None if plan is None else lambda slot: plan(slot + self._slots_played)
        values = sums.values_at(tables, subject.initial(tables), self._criterion, later)
        return _AtCaps(tables, index, np.column_stack(values))
