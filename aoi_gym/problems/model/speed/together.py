"""`Together`: calls a user's code on many states at once, wherever that is safe and pays."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.problems.model.draws import Branching
from aoi_gym.problems.model.slot import State
from aoi_gym.problems.model.speed.lanes import EXACT, Lanes, Split, lanes_or_one
from aoi_gym.support.arrays import Array
from aoi_gym.support.code_watch import CodeWatch

Call = Callable[[State, Branching], Sequence[Any]]  # it gives a row of numbers

FEWEST = 64  # states that are worth trying together
_SMALLEST_PART = 6
_MOST_AT_ONCE = 2**15
_MOST_ANSWERS = 2**21
_PLAIN_CALLS_FOR_ONE = 12  # what a call on lanes costs, with its check
_MOST_CHANGES = 8  # of what the code reads, by the code itself
_ROUNDING = 1e-13  # Python sums floats more carefully than + does


class Question(NamedTuple):
    """
    Attributes:
        on_lanes: The user's code.
        plainly: The same, with our checks of its answer.
        width, dtype: Of that answer.
    """

    on_lanes: Call
    plainly: Call
    width: int
    dtype: Any


class Answers(NamedTuple):
    """One for each state and branch of its draws. A state's branches are in `Branching`'s order.

    Attributes:
        origins: The places of the states.
        left: The places of those that have no answer, and must be asked about plainly.
    """

    origins: Array
    rows: Array
    weights: Array
    left: Array


class _Disagreement(Exception):
    """A plain call gave another answer."""


class _TooManyAnswers(Exception):
    """They would take too much memory."""


class Together:
    """`watch` makes a watch on the code that it will be asked to call."""

    def __init__(self, state_type: Any, watch: Callable[[], CodeWatch], is_wanted: bool) -> None:
        self._make_state, self._new_watch = state_type._make, watch
        self._watch: CodeWatch | None = None
        self._is_trusted, self._changes = is_wanted, 0
        self._fewest: dict[object, int] = {}  # by the question's name
        self.most_at_once = _MOST_AT_ONCE

    def is_worth_trying(self, name: object, count: int) -> bool:
        return self._is_trusted and count >= self._fewest.get(name, FEWEST)

    def answers(self, name: object, question: Question, states: Array) -> Answers:
        """Of at most `most_at_once` states."""
        if self.is_worth_trying(name, len(states)) and self._is_safe():
            try:
                with np.errstate(all="raise", under="ignore"):
                    found, calls = self._in_parts(question, states)
                if self._watch is not None and self._watch.has_changed():
                    self._changes += 1
                else:
                    if calls * _PLAIN_CALLS_FOR_ONE > len(found.origins):
                        self._fewest[name] = 2 * len(states)
                    return found
            except _Disagreement:
                self._is_trusted = False
            except _TooManyAnswers:
                self.most_at_once = len(states) // 4
        return _gathered([], np.ones(len(states), bool), question)

    def rows(self, name: object, question: Question, states: Array) -> Array:
        """[state, number], for code that makes no draws."""
        rows, draw = np.empty((len(states), question.width), question.dtype), Branching()
        for first in range(0, len(states), _MOST_AT_ONCE):
            these, theirs = (each[first : first + _MOST_AT_ONCE] for each in (states, rows))
            left: Any = slice(None)
            if self.is_worth_trying(name, len(these)):
                found = self.answers(name, question, these)
                theirs[found.origins], left = found.rows, found.left
            if plain := these[left].tolist():
                theirs[left] = [question.plainly(self._make_state(row), draw) for row in plain]
        return rows

    def _is_safe(self) -> bool:
        if self._watch is None or self._watch.has_changed():
            self._watch = self._new_watch()
        is_unsafe = self._watch.is_opaque or self._watch.tells_objects_apart
        self._is_trusted = not is_unsafe and self._changes < _MOST_CHANGES
        return self._is_trusted

    def _in_parts(self, question: Question, states: Array) -> tuple[Answers, int]:
        """Also returns the number of calls."""
        is_left: Array = np.abs(states).max(axis=1) >= EXACT
        splits: list[Array] = []
        waiting = [(self._part(states, np.flatnonzero(~is_left), splits), list[int]())]
        found, calls, answer_count = [], 0, 0
        while waiting:
            part, answers = waiting.pop()
            places, state = part
            if state is None:
                is_left[places] = True
                continue
            draw, rows = Branching(answers), None
            splits.clear()
            calls += 1
            try:
                rows = _as_rows(question.on_lanes(state, draw), len(places), question)
            except (Split, Exception):  # a plain call will name the state of a mistake
                rows = None
            waiting += [(part, untried) for untried in draw.untried]
            if splits and len(groups := _groups(splits[0])) > 1:
                for group in groups:
                    waiting.append((self._part(states, places[group], splits), list(draw.answers)))
            elif splits or rows is None:
                is_left[places] = True
            else:
                weights = np.empty(len(places))
                weights[:] = _values(draw.weight)
                sample = calls * 7919 % len(places)  # another place each time
                self._compare(question, states[places[sample]], draw, rows[sample], weights[sample])
                found.append((places, rows, weights))
                answer_count += len(places)
            if answer_count > _MOST_ANSWERS:
                raise _TooManyAnswers
            if calls * _PLAIN_CALLS_FOR_ONE > 2 * answer_count + 16 * len(states):
                is_left[:] = True  # such as in a loop that sets one value apart at a time
                break
        return _gathered(found, is_left, question), calls

    def _part(self, states: Array, places: Array, splits: list[Array]) -> tuple[Array, Any]:
        """With the one state that stands for these; None if they are too few."""
        if len(places) < _SMALLEST_PART:
            return places, None
        columns = np.ascontiguousarray(states.take(places, axis=0).T)
        firsts, bound = columns[:, 0].tolist(), int(np.abs(columns).max())
        fields = [lanes_or_one(*pair, bound, splits) for pair in zip(columns, firsts, strict=True)]
        return places, self._make_state(fields)

    def _compare(
        self, question: Question, state: Array, draw: Branching, row: Array, weight: float
    ) -> None:
        again = Branching(list(draw.answers))
        try:
            plain = [*question.plainly(self._make_state(state.tolist()), again), again.weight]
        except Exception as error:
            raise _Disagreement from error
        ours = [*row.tolist(), weight]
        if again.untried or not (plain == ours or all(map(_is_close, plain, ours))):
            raise _Disagreement


def _is_close(plain: Any, ours: Any) -> bool:
    return plain == ours if type(ours) is int else math.isclose(plain, ours, rel_tol=_ROUNDING)


def _values(number: Any) -> Any:
    return number.values if type(number) is Lanes else number


def _as_rows(answer: Sequence[Any], count: int, question: Question) -> Array:
    columns = np.empty((question.width, count), question.dtype)
    for column, number in zip(columns, answer, strict=True):
        column[:] = _values(number)
    return columns.T


def _groups(labels: Array) -> list[Array]:
    """The places of each distinct label."""
    if labels.dtype == bool:
        return [np.flatnonzero(labels), np.flatnonzero(~labels)]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(labels[order][1:] != labels[order][:-1]) + 1)


def _gathered(found: list[tuple[Array, Array, Array]], is_left: Array, asked: Question) -> Answers:
    nothing = (np.empty(0, np.int64), np.empty((0, asked.width), asked.dtype), np.empty(0))
    origins, rows, weights = map(np.concatenate, zip(nothing, *found, strict=True))
    if len(left := np.flatnonzero(is_left)):
        kept = ~is_left[origins]
        origins, rows, weights = origins[kept], rows[kept], weights[kept]
    return Answers(origins, rows, weights, left)
