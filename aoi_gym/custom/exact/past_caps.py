"""What a policy and its model do past the caps, judged from a few states at far values."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from aoi_gym.custom.exact.space import Ask, StateSpace, capped
from aoi_gym.custom.exact.tables import Caps
from aoi_gym.custom.slot import Outcomes, State
from aoi_gym.link import AGE_LIMIT
from aoi_gym.support.errors import ModelError

SCANNED = 4096  # the policy is asked about every value up to here
_SCANNED_STATES = 4
_MOST_FOLLOWED = 5000


class FarLook:
    """Sets `fields` of `states`, which are at their caps, to larger values."""

    def __init__(
        self, space: StateSpace, ask: Ask, caps: Caps, states: list[State], fields: Sequence[int]
    ) -> None:
        self._space, self._ask, self._caps = space, ask, caps
        self._states, self._fields = states, fields
        self._first = max(caps[field] for field in fields) + 1

    @cached_property
    def values(self) -> list[int]:
        """They double, as far as the model can be played. Where the policy first changes is one."""
        doubling = [self._first * 2**n for n in range(25) if self._first * 2**n < AGE_LIMIT]
        playable = []
        for value in sorted({*doubling, *self._changes()}):
            try:
                for state in self._moved(value):
                    for action in np.flatnonzero(self._ask([state])[0]):
                        self._space.outcomes(state, int(action))
            except ModelError:
                break
            playable.append(value)
        return playable

    def is_stuck_at(self, value: int, field: int) -> bool:
        """Whether from one of the states the field never falls, and goes on growing."""
        caps = self._caps | dict.fromkeys(self._fields, value)
        try:
            return any(self._never_falls(state, caps, field) for state in self._moved(value))
        except ModelError:
            return False

    def is_stuck_for_good(self, field: int) -> bool:
        """From every state and at every value."""
        for value in self.values:
            caps, stuck = self._caps | dict.fromkeys(self._fields, value), set[State]()
            for state in self._moved(value):
                if state not in stuck and not self._never_falls(state, caps, field, stuck):
                    return False
        return bool(self.values)

    def cost_grows_without_end(self) -> bool:
        """A logarithm, which rises by as much at each doubling, is the slowest that counts."""
        last = [value for value in self.values if (value / self._first).is_integer()][-3:]
        if len(last) < 3:
            return False
        low, middle, high = (self._mean_cost(self._moved(value)) for value in last)
        return high - middle >= 0.99 * (middle - low) > 1e-9 * abs(high)

    def is_flat(self, every_action: bool, tolerance: float) -> bool:
        """Whether all is as at the caps, so that they change nothing."""
        at_caps = self._ask(self._states)
        for value in self.values:
            moved = self._moved(value)
            if np.abs(self._ask(moved) - at_caps).max() > tolerance:
                return False
            for near, far, chances in zip(self._states, moved, at_caps, strict=True):
                for action, chance in enumerate(chances):
                    if (every_action or chance) and not self._alike(near, far, action, tolerance):
                        return False
        return bool(self.values) and 2 * self.values[-1] >= AGE_LIMIT

    def extra_cost(self, decay: float) -> float:
        """What the cap hides of a slot there, if each further value is `decay` times as likely."""
        if decay <= 0:
            return 0.0
        reach = min(math.log(1e-30) / math.log(decay), AGE_LIMIT)
        steps = np.unique(np.geomspace(1, max(reach, 1), 48).astype(int)).tolist()
        state, extra = self._states[0], 0.0
        action = int(self._ask([state])[0].argmax())
        at_cap = self._space.slot.cost_and_usage(state, action)[0]
        for step, following in zip(steps, [*steps[1:], math.inf], strict=True):
            far = self._set(state, self._first - 1 + step)
            try:
                cost = self._space.slot.cost_and_usage(far, action)[0]
            except ModelError:
                break
            extra += (decay**step - decay**following) * abs(cost - at_cap)
        return extra

    def _changes(self) -> Iterator[int]:
        scanned = range(self._first, SCANNED)
        for state in self._states[:_SCANNED_STATES] if scanned else ():
            actions = self._ask([state, *(self._set(state, value) for value in scanned)]) > 0
            if (differs := (actions[1:] != actions[0]).any(axis=1)).any():
                yield scanned[int(differs.argmax())]

    def _never_falls(
        self, state: State, caps: Caps, field: int, stuck: set[State] | None = None
    ) -> bool:
        """Adds to `stuck` the states that it finds to be so."""
        level, seen, grows = [state], {state}, False
        while level and len(seen) < _MOST_FOLLOWED:
            following: set[State] = set()
            for origin, chances in zip(level, self._ask(level), strict=True):
                for action in np.flatnonzero(chances):
                    following.update(self._space.outcomes(origin, int(action)))
            sizes = [abs(target[field]) for target in following]
            if min(sizes) < caps[field]:
                return False
            grows |= max(sizes) > caps[field]
            level = list({capped(target, caps) for target in following} - seen)
            seen.update(level)
        if grows and stuck is not None:
            stuck.update(seen)
        return grows

    def _alike(self, near: State, far: State, action: int, tolerance: float) -> bool:
        try:
            figures = [self._space.slot.cost_and_usage(state, action) for state in (near, far)]
            first, second = (self._capped_outcomes(state, action) for state in (near, far))
        except ModelError:
            return False
        apart = max(abs(first.get(key, 0) - second.get(key, 0)) for key in first | second)
        return apart <= tolerance and np.allclose(figures[0], figures[1], rtol=tolerance, atol=0)

    def _capped_outcomes(self, state: State, action: int) -> Outcomes:
        merged = Outcomes()
        for target, chance in self._space.outcomes(state, action).items():
            inside = capped(target, self._caps)
            merged[inside] = merged.get(inside, 0.0) + chance
        return merged

    def _mean_cost(self, states: list[State]) -> float:
        costs = [
            chance * self._space.slot.cost_and_usage(state, action)[0]
            for state, chances in zip(states, self._ask(states), strict=True)
            for action, chance in enumerate(chances)
            if chance
        ]
        return math.fsum(costs) / len(states)

    def _moved(self, value: int) -> list[State]:
        return [self._set(state, value) for state in self._states]

    def _set(self, state: State, value: int) -> State:
        values = list(state)
        for field in self._fields:
            values[field] = value if state[field] > 0 else -value
        return state._make(values)
