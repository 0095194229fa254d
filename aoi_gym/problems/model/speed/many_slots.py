"""`ManySlots`: what `Slot` says of one state, for an array of them."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.problems.model.draws import Branching
from aoi_gym.problems.model.slot import LARGEST_COST, Outcomes, Slot, State
from aoi_gym.problems.model.speed.together import FEWEST, Question, Together
from aoi_gym.support.arrays import Array

PlainCalls = dict[tuple[State, int], tuple[Outcomes, tuple[float, float]]]


class Rows(NamedTuple):
    """The moves of some pairs of a state and an action. One next state may come up twice.

    Attributes:
        origins: By move: the place of its pair. They rise.
        targets: [move, field].
        figures: [pair]: the cost and the usage.
    """

    origins: Array
    targets: Array
    chances: Array
    figures: Array


class ManySlots:
    """
    Attributes:
        plain_calls: What was found one state at a time, until someone clears it.
    """

    def __init__(self, slot: Slot) -> None:
        self._slot, self.plain_calls = slot, PlainCalls()
        self._together = Together(slot.state_type, slot.watch, slot.may_be_sped_up)

    def __reduce__(self) -> tuple[Any, ...]:
        return ManySlots, (self._slot,)

    def most_pairs(self) -> int:
        """That `rows` should be given at once: fewer if plain calls make it slow."""
        most = self._together.most_at_once
        return most if self._together.is_worth_trying("step", most) else 1024

    def allowed(self, states: Array) -> Array:
        """[state, action]."""
        slot, actions = self._slot, range(len(self._slot.actions))
        if not slot.has_allowed:
            return np.ones((len(states), len(actions)), bool)
        question = Question(
            on_lanes=lambda state, _: [bool(slot.model.allowed(state, each)) for each in actions],
            plainly=lambda state, _: slot.allowed(state),
            width=len(actions),
            dtype=bool,
        )
        return self._together.rows("allowed", question, states)

    def rows(self, states: Array, actions: Array) -> Rows:
        if len(states) < FEWEST or not self._together.is_worth_trying("step", len(states)):
            return self._plain_rows(states, actions)
        if self._slot.has_allowed:
            actions = played(self.allowed(states), actions)
        figures, parts = np.empty((len(states), 2)), []
        is_left = np.ones(len(states), bool)
        for action in np.flatnonzero(np.bincount(actions) >= FEWEST).tolist():
            pairs = np.flatnonzero(actions == action)
            found = self._together.answers("step", self._step_question(action), states[pairs])
            parts.append((pairs[found.origins], found.rows, found.weights))
            is_left[pairs] = False
            is_left[pairs[found.left]] = True
            answered = np.delete(pairs, found.left)
            figures[answered] = self._figures(states[answered], action)
        if len(left := np.flatnonzero(is_left)):
            plain = self._plain_rows(states[left], actions[left])
            parts.append((left[plain.origins], plain.targets, plain.chances))
            figures[left] = plain.figures
        origins, targets, chances = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(origins.astype(np.uint16), kind="stable")  # 16 bits sort fastest
        return Rows(origins[order], targets.take(order, axis=0), chances[order], figures)

    def _plain_rows(self, states: Array, actions: Array) -> Rows:
        slot, origins, targets, chances, figures = self._slot, [], [], list[float](), []
        pairs = zip(map(slot.state_type._make, states.tolist()), actions.tolist(), strict=True)
        for origin, pair in enumerate(pairs):
            outcomes = slot.outcomes(*pair)
            figures.append(slot.cost_and_usage(*pair))
            self.plain_calls[pair] = outcomes, figures[-1]
            origins += [origin] * len(outcomes)
            chances += outcomes.values()
            for following in outcomes:
                targets += slot.next_state(following, *pair)
        return Rows(
            origins=np.array(origins),
            targets=np.array(targets, np.int64).reshape(len(origins), -1),
            chances=np.array(chances, float),
            figures=np.array(figures),
        )

    def _step_question(self, action: int) -> Question:
        step, checked = self._slot.model.step, self._slot.checked
        return Question(
            on_lanes=lambda state, draw: step(state, action, draw),
            plainly=lambda state, draw: checked(step(state, action, draw)),
            width=len(self._slot.fields),
            dtype=np.int64,
        )

    def _figures(self, states: Array, action: int) -> Array:
        slot = self._slot
        question = Question(
            on_lanes=partial(self._figures_on_lanes, action),
            plainly=lambda state, _: slot.cost_and_usage(state, action),
            width=2,
            dtype=float,
        )
        return self._together.rows("cost", question, states)

    def _figures_on_lanes(self, action: int, state: State, draw: Branching) -> Sequence[Any]:
        model = self._slot.model
        cost, usage = model.cost(state, action), model.usage(state, action)
        if not (abs(cost) < LARGEST_COST and 0 <= usage < LARGEST_COST):
            raise ValueError("these states are left to plain calls, which name the mistake")
        return cost + self._slot.price * usage, usage


def played(allowed: Array, actions: Array) -> Array:
    """The first allowed action takes the place of a forbidden one."""
    return np.where(allowed[np.arange(len(actions)), actions], actions, allowed.argmax(axis=1))
