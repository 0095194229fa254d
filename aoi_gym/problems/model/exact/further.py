"""Looks past the caps for anything that a better policy could use.

The optimum at given caps may never go near one of them, and yet be wrong: an action may become
possible only at a higher value. So this asks where the slot changes its *form*: its chances, how
the next state depends on the field, or a cost that falls. The caller then solves as far as that.
"""

import math
import operator
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from typing import NamedTuple

import numpy as np

from aoi_gym.problems.model.exact.past_caps import rungs_from, with_fields
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.slot import Outcomes, State
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, ModelError

_LOOKED_AT = 64  # states times actions
_NEXT_VALUES = 48  # are all tried, in one state
_NOTABLE = 1e-3  # a change in a chance
_MOST_STATES, _MOST_STATES_ON_A_GUESS = 200_000, 20_000
_GUESSED_FACTOR = 4


class _Line(NamedTuple):
    """A next state, each of whose fields is linear in the value."""

    starts: list[int]
    slopes: list[int]
    chance: float


class _Slot(NamedTuple):
    """What one state does at one value, by action."""

    outcomes: list[Outcomes]
    figures: Array  # [action]: the cost and the usage


class _Probe:
    """One state, with a `group` of its fields set to other values."""

    def __init__(self, space: StateSpace, state: State, group: list[int]) -> None:
        self._space, self._state, self._group = space, state, group
        self._slots: dict[int, _Slot] = {}

    def slot_at(self, value: int) -> _Slot:
        if value not in self._slots:
            space, state = self._space, with_fields(self._state, self._group, value)
            actions = range(space.action_count)
            outcomes = [space.far_outcomes(state, action) for action in actions]
            figures = [space.figures(state, action) for action in actions]
            self._slots[value] = _Slot(outcomes, np.array(figures))
        return self._slots[value]

    def playable(self, values: list[int]) -> list[int]:
        for count, value in enumerate(values):
            try:
                self.slot_at(value)
            except ModelError:
                return values[:count]
        return values

    def changes(self, values: list[int]) -> list[int]:
        """Those at which the slot is not as it was foreseen, from the first or the last change."""
        changes: list[int] = []
        with suppress(ModelError):
            lines, figures = self._lines_near(values[0]), self.slot_at(values[0]).figures
            for value in values[1:]:
                slot = self.slot_at(value)
                is_cheaper = (slot.figures < figures - 1e-9 * np.abs(figures)).any()
                if is_cheaper or any(map(_differ, lines, slot.outcomes, repeat(value))):
                    changes.append(value)
                    lines = self._lines_near(value)
                figures = slot.figures
        return changes

    def _lines_near(self, value: int) -> list[list[_Line]]:
        """By action. Two next states may coincide at one value, so it takes the fuller of two."""
        pairs = [(at, self.slot_at(at), self.slot_at(at + 1)) for at in (value, value + 2)]
        at, here, beyond = max(pairs, key=lambda pair: min(map(_branches, pair[1:])))
        return [
            [_line_through(at, *pair, now[pair[0]]) for pair in zip(now, after, strict=False)]
            for now, after in zip(here.outcomes, beyond.outcomes, strict=True)
        ]


def _branches(slot: _Slot) -> int:
    return sum(map(len, slot.outcomes))


def _line_through(value: int, here: State, beyond: State, chance: float) -> _Line:
    slopes = list(map(operator.sub, beyond, here))
    return _Line(
        [now - slope * value for now, slope in zip(here, slopes, strict=True)], slopes, chance
    )


def _differ(lines: list[_Line], outcomes: Outcomes, value: int) -> bool:
    """An unlikely next state counts, and a slight change in a chance does not."""
    foreseen: dict[tuple[int, ...], float] = defaultdict(float)
    for starts, slopes, chance in lines:
        rises = map(operator.mul, slopes, repeat(value))
        foreseen[tuple(map(operator.add, starts, rises))] += chance
    if foreseen.keys() != outcomes.keys():
        return True
    return any(abs(foreseen[target] - chance) > _NOTABLE for target, chance in outcomes.items())


def further_caps(space: StateSpace, tables: ModelTables, fields: list[int]) -> Iterator[Caps]:
    """Higher caps to try: for each of the `fields`, and for all of them at once."""
    groups = [[field] for field in fields] + [fields] * (len(fields) > 1)
    for group in groups:
        at_caps = np.all([tables.at_cap(field) for field in group], axis=0)
        if at_caps.any() and (caps := _caps_for(space, tables, group, at_caps)):
            yield caps


def _caps_for(space: StateSpace, tables: ModelTables, group: list[int], at_caps: Array) -> Caps:
    states, cap = _varied(space, tables, at_caps), max(tables.caps[field] for field in group)
    first, *others = (_Probe(space, state, group) for state in states)
    values = first.playable(sorted({*rungs_from(cap, 4), *range(cap, cap + _NEXT_VALUES)}))
    if len(values) < 2:
        return {}
    rungs, changes = [n for n in rungs_from(cap, 4) if n in values], first.changes(values)
    for probe in others:
        if probe.changes([cap, *probe.playable(rungs[::-3][::-1])]):  # most need no closer look
            changes += probe.changes(rungs)
    if not changes:
        return {}

    def states_at(value: int) -> float:
        return len(tables.states) * math.prod(value / tables.caps[field] for field in group)

    costs_more = (first.slot_at(values[-1]).figures > first.slot_at(cap).figures)[:, 0].all()
    if max(changes) >= rungs[-1]:  # it never stops changing
        tried = [] if costs_more else range(cap + 1, min(_GUESSED_FACTOR * cap, values[-1]) + 1)
        changes = [n for n in tried if states_at(n) <= _MOST_STATES_ON_A_GUESS]
    elif states_at(max(changes)) > _MOST_STATES and not costs_more and len(group) == 1:
        warnings.warn(
            f"{space.slot.name} acts differently once {space.slot.fields[group[0]]} nears "
            f"{max(changes):,}, which is too far past its cap of {cap:,} to solve for. A policy "
            "that goes there may be better than this optimum; count that field in larger units",
            AccuracyWarning,
            stacklevel=2,
        )
    in_reach = [value for value in changes if states_at(value) <= _MOST_STATES]
    return dict.fromkeys(group, max(in_reach) + 2) if in_reach else {}


def _varied(space: StateSpace, tables: ModelTables, flags: Array) -> list[State]:
    """The oldest, a spread of the different values of the bounded fields, and a spread of all."""
    flagged, count = tables.states[flags][::-1], max(_LOOKED_AT // space.action_count // 2, 1)
    firsts = np.unique(np.delete(flagged, list(tables.caps), axis=1), axis=0, return_index=True)[1]
    rows = [0]
    for pool in (firsts, np.arange(len(flagged))):
        rows += pool[np.linspace(len(pool) - 1, 0, count).astype(int)].tolist()
    return space.as_states(flagged[list(dict.fromkeys(rows))])
