"""What a policy and its model do past the caps, judged from a few states at far values."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count, takewhile
from typing import NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.problems.model.exact.quantities import Quantity
from aoi_gym.problems.model.exact.space import Ask, StateSpace, capped
from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.slot import Outcomes, State
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ModelError

SCANNED = 4096  # the policy is asked about every value up to here
_STEPPED = 1024  # and where a field is held, so is the model
_LOOKED_AT, _SCANNED_STATES = 16, 4
_MOST_FOLLOWED = 5000
_FARTHEST = 2**48  # where a float still counts by ones


def rungs_from(first: int, factor: int) -> list[int]:
    """They rise by `factor`, and past 2**24 by 256."""
    near = list(takewhile(lambda value: value < AGE_LIMIT, (first * factor**n for n in count())))
    far = (max([first, *near]) * 256**n for n in count(bool(near)))
    return near + list(takewhile(lambda value: value < _FARTHEST, far))


def with_fields(state: State, fields: Sequence[int], size: int) -> State:
    """Each keeps its sign."""
    values = list(state)
    for field in fields:
        values[field] = size if state[field] >= 0 else -size
    return state._make(values)


def _may_fall(outcomes: Outcomes, field: int, size: int) -> bool:
    return any(abs(target[field]) < size for target in outcomes)


class SlotSummary(NamedTuple):
    """All that a slot does in one state, rounded."""

    figures: tuple[float, ...]
    rest: tuple[object, ...]


class FarLook:
    """Sets `fields` of some flagged states, which are at their caps, to larger values.

    Attributes:
        states: The commonest of those, and a spread of the others.
        followers: Other fields that were seen to take on such a value.
    """

    def __init__(
        self,
        space: StateSpace,
        ask: Ask,
        chain: ModelChain,
        flags: Array,
        fields: Sequence[int],
        quantities: Sequence[Quantity],
        is_held: bool,
    ) -> None:
        self.space, self.slot, self.fields, self.followers = space, space.slot, fields, set[int]()
        self._ask, self._caps, self._quantities = ask, chain.tables.caps, quantities
        self._first, self._is_held = max(self._caps[field] for field in fields) + 1, is_held
        self._played: dict[int, list[tuple[State, Outcomes]]] = {}
        flagged = np.flatnonzero(flags)
        ranked = flagged[np.argsort(-chain.shares[flagged], kind="stable")]
        commonest, others = ranked[: _LOOKED_AT // 2], ranked[_LOOKED_AT // 2 :]
        chosen = np.append(commonest, others[:: len(others) * 2 // _LOOKED_AT + 1])
        self.states, self._shares = (
            space.as_states(chain.tables.states[chosen]),
            chain.shares[chosen],
        )

    @cached_property
    def values(self) -> list[int]:
        """They double, as far as the model can be played. Where the policy first changes is one."""
        return self._playable(self._rungs())

    def may_be_stuck(self, field: int, reach: float) -> bool:
        """Past `reach` only a trap that lasts matters, so it tries fewer `values` there."""
        rungs = self._rungs()
        fewer = [*(n for n in rungs if n <= 2 * reach), *rungs[::-3]]
        return any(self.is_stuck_at(value, field) for value in self._playable(fewer))

    def _rungs(self) -> list[int]:
        return [n for n in rungs_from(self._first, 2) if self._is_held or n < AGE_LIMIT]

    def _playable(self, rungs: list[int]) -> list[int]:
        playable = []
        for value in sorted({*rungs, *self._changes()}):
            try:
                self._outcomes_at(value)
            except ModelError:
                break
            playable.append(value)
        return playable

    @property
    def doublings(self) -> list[int]:
        return [n for n in rungs_from(self._first, 2) if n < AGE_LIMIT and n in self.values]

    def is_stuck_at(self, value: int, field: int) -> bool:
        """Whether from one of the states the field never falls, and goes on growing."""
        caps = self._caps | dict.fromkeys(self.fields, value)
        try:
            # Most fall at once, which takes only one question to the policy for them all.
            slots = self._outcomes_at(value)
            falls = {state for state, outcomes in slots if _may_fall(outcomes, field, value)}
            others = dict.fromkeys(state for state, _ in slots if state not in falls)
            return any(self._never_falls(state, caps, field) for state in others)
        except ModelError:
            return False

    def is_stuck_for_good(self, field: int) -> bool:
        """From every state and at every value."""
        for value in self.values:
            caps, stuck = self._caps | dict.fromkeys(self.fields, value), set[State]()
            try:
                for state in self._moved(value):
                    if state not in stuck and not self._never_falls(state, caps, field, stuck):
                        return False
            except ModelError:  # it can be played no further
                return value > self.values[0]
        return bool(self.values)

    def grows_without_end(self) -> bool:
        """Of the first quantity. A logarithm is the slowest growth that counts."""
        if len(self.doublings) < 3:
            return False
        means = []
        for value in (*self.doublings[-3:], *(n for n in self.values if n >= AGE_LIMIT)):
            try:
                means.append(self.mean_at(self._moved(value)))
            except ModelError:
                break
        rises = np.diff(means)
        is_rising = len(rises) > 1 and (rises > 1e-9 * np.abs(means[1:])).all()
        return bool(is_rising and rises[1] >= 0.99 * rises[0])

    def is_flat(self, every_action: bool, tolerance: float) -> bool:
        """Whether all is as at the caps, so that they change nothing."""
        if not self.values or 2 * self.values[-1] < AGE_LIMIT:
            return False
        moved = map(self._moved, self.values)
        return all(self.are_alike(self.states, far, every_action, tolerance) for far in moved)

    def are_alike(
        self, these: list[State], those: list[State], every_action: bool, tolerance: float
    ) -> bool:
        chances = self._ask(these)
        if np.abs(self._ask(those) - chances).max() > tolerance:
            return False
        pairs = np.argwhere((chances > 0) | every_action).tolist()
        return all(self._alike(these[row], those[row], action, tolerance) for row, action in pairs)

    def slots_at(self, states: list[State], every_action: bool) -> list[SlotSummary]:
        """As far as the model can be played."""
        summaries = []
        for state, chances in zip(states, self._ask(states), strict=True):
            figures, rest = [], list[object](chances.round(2).tolist())
            try:
                for action in np.flatnonzero((chances > 0) | every_action).tolist():
                    figures += [float(f"{each.at(state, action):.9g}") for each in self._quantities]
                    outcomes = self._capped_outcomes(state, action).items()
                    rest += [(target, round(chance, 9)) for target, chance in outcomes]
            except ModelError:
                break
            summaries.append(SlotSummary(tuple(figures), tuple(rest)))
        return summaries

    def hidden(self, quantity: Quantity, decay: float) -> float:
        """What the cap hides of a slot there, if each further value is `decay` times as likely."""
        if decay <= 0:
            return 0.0
        reach = min(math.log(1e-30) / math.log(decay), AGE_LIMIT)
        steps = np.unique(np.geomspace(1, max(reach, 1), 48).astype(int)).tolist()
        states, shares = self.states[:_SCANNED_STATES], self._shares[:_SCANNED_STATES]
        weights, hidden = self._ask(states) * (shares / shares.sum())[:, None], 0.0
        likeliest = np.argsort(-weights, axis=None)[: 2 * _SCANNED_STATES]
        for row, action in np.column_stack(np.unravel_index(likeliest, weights.shape)).tolist():
            if weight := float(weights[row, action]):
                hidden += weight * self._hidden_in(states[row], action, quantity, decay, steps)
        return hidden

    def _hidden_in(
        self, state: State, action: int, quantity: Quantity, decay: float, steps: list[int]
    ) -> float:
        at_cap, hidden = quantity.at(state, action), 0.0
        for step, following in zip(steps, [*steps[1:], math.inf], strict=True):
            try:
                value = quantity.at(with_fields(state, self.fields, self._first - 1 + step), action)
            except ModelError:
                break
            hidden += (decay**step - decay**following) * abs(value - at_cap)
        return hidden

    def mean_at(self, states: list[State]) -> float:
        """Of the first quantity."""
        chances, at = self._ask(states), self._quantities[0].at
        taken = np.argwhere(chances).tolist()
        terms = [chances[row, action] * at(states[row], action) for row, action in taken]
        return math.fsum(terms) / len(states)

    def _changes(self) -> Iterator[int]:
        """Where the policy first changes, and where a field that is held first falls by itself."""
        scanned = range(self._first, SCANNED)
        for state in self.states[:_SCANNED_STATES] if scanned else ():
            line = np.tile(np.array(state, np.int64), (1 + len(scanned), 1))
            signs = np.where(line[0, self.fields] < 0, -1, 1)
            line[1:, self.fields] = np.arange(scanned.start, scanned.stop)[:, None] * signs
            actions = self._ask(line) > 0
            if (differs := (actions[1:] != actions[0]).any(axis=1)).any():
                yield scanned[int(differs.argmax())]
        taken = np.flatnonzero(self._ask(self.states[:1])[0]).tolist()
        for value in range(self._first, _STEPPED // len(taken) if self._is_held else 0):
            far = with_fields(self.states[0], self.fields, value)
            try:
                targets = [
                    each for action in taken for each in self.space.far_outcomes(far, action)
                ]
            except ModelError:
                return
            if any(abs(target[field]) < value for target in targets for field in self.fields):
                yield value
                return

    def _never_falls(
        self, state: State, caps: Caps, field: int, stuck: set[State] | None = None
    ) -> bool:
        """Adds to `stuck` the states that it finds to be so."""
        level, seen, grows = [state], {state}, False
        while level and len(seen) < _MOST_FOLLOWED:
            following: set[State] = set()
            for origin, chances in zip(level, self._ask(level), strict=True):
                for action in np.flatnonzero(chances):
                    targets = self.space.far_outcomes(origin, int(action))
                    if _may_fall(targets, field, caps[field]):
                        return False
                    following.update(targets)
            self.followers.update(
                other
                for other, cap in caps.items()
                if any(2 * abs(target[other]) > caps[field] > 64 * cap for target in following)
            )
            grows |= any(abs(target[field]) > caps[field] for target in following)
            level = list({capped(target, caps) for target in following} - seen)
            seen.update(level)
        if grows and stuck is not None:
            stuck.update(seen)
        return grows

    def _alike(self, near: State, far: State, action: int, tolerance: float) -> bool:
        try:
            figures = [
                [each.at(state, action) for each in self._quantities] for state in (near, far)
            ]
            first, second = (self._capped_outcomes(state, action) for state in (near, far))
        except ModelError:
            return False
        apart = max(abs(first.get(key, 0) - second.get(key, 0)) for key in first | second)
        return apart <= tolerance and all(
            abs(one - other) <= tolerance * abs(other) for one, other in zip(*figures, strict=True)
        )

    def _capped_outcomes(self, state: State, action: int) -> Outcomes:
        merged = Outcomes()
        for target, chance in self.space.far_outcomes(state, action).items():
            inside = capped(target, self._caps)
            merged[inside] = merged.get(inside, 0.0) + chance
        return merged

    def _outcomes_at(self, value: int) -> list[tuple[State, Outcomes]]:
        """Of each action that the policy takes there."""
        if value not in self._played:
            states = self._moved(value)
            self._played[value] = [
                (states[row], self.space.far_outcomes(states[row], action))
                for row, action in np.argwhere(self._ask(states)).tolist()
            ]
        return self._played[value]

    def _moved(self, value: int) -> list[State]:
        return [with_fields(state, self.fields, value) for state in self.states]
