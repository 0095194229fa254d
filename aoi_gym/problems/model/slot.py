"""Every call of a user's model goes through here, so that each mistake names where it shows."""

import inspect
import math
import warnings
from collections.abc import Sequence
from itertools import chain
from numbers import Integral
from typing import Any, cast

import numpy as np

from aoi_gym.problems.model.draws import ROUNDING, Branching, Recording, Sampling
from aoi_gym.support.checks import one_of
from aoi_gym.support.code_watch import CodeWatch
from aoi_gym.support.errors import ModelError

State = Any  # the user's named tuple of integers
Outcomes = dict[State, float]

MAX_BRANCHES = 100_000
LARGEST_FIELD = 2**62
LARGEST_COST = 1e250  # so that sums of costs stay finite
USE_DRAW = "take all randomness from draw, and keep all that changes in the state"


class CostOverflow(ModelError):
    """A cost is too large for a float."""


class Slot:
    """A model's declarations, checked, and its one slot.

    Attributes:
        fields, actions: Their names.
        unbounded: The places of those fields in a state.
        has_allowed: Whether the model forbids any actions.
    """

    has_allowed = False

    def __init__(self, model: Any) -> None:
        self.model, self.name, self.price = model, type(model).__name__, model.usage_price
        start = getattr(model, "start", None)
        if not (isinstance(start, tuple) and getattr(start, "_fields", None)):
            raise ModelError(
                f"{self.name}.start must be a named tuple of integers, such as State(age=1); "
                f"got {start!r}"
            )
        self.state_type: Any = cast(Any, type(start))
        self.fields: tuple[str, ...] = self.state_type._fields
        self.actions = self._names("actions", '("wait", "send")')
        if not self.actions:
            raise ModelError(f"{self.name}.actions is empty; name at least one")
        try:
            self.start = self.checked(start)
            names = self._names("unbounded", '("age",)')
            self.unbounded = [self.place_of(name) for name in names]
        except ValueError as error:
            raise ModelError(f"in the start or unbounded of {self.name}: {error}") from None
        self.has_allowed = self._has_own_allowed()

    def __reduce__(self) -> tuple[Any, ...]:
        return Slot, (self.model,)  # pickle may not find the class of its states

    def place_of(self, field: str) -> int:
        return self.fields.index(one_of("field", field, self.fields))

    @property
    def may_be_sped_up(self) -> bool:
        return not self.model.one_state_at_a_time

    def watch(self) -> CodeWatch:
        return CodeWatch([self.model, self.state_type], ["step", "cost", "usage", "allowed"])

    def allowed(self, state: State) -> list[bool]:
        """By action."""
        flags = [self._is_allowed(state, action) for action in range(len(self.actions))]
        if not any(flags):
            raise ModelError(f"{self.name}.allowed forbids every action in {state}; allow one")
        return flags

    def played(self, state: State, action: int) -> int:
        """The first allowed action takes the place of a forbidden one."""
        return action if self._is_allowed(state, action) else self.allowed(state).index(True)

    def play(
        self, state: State, action: int, draw: Sampling | Recording
    ) -> tuple[State, float, float]:
        """The next state, the cost and the usage."""
        action = self.played(state, action) if self.has_allowed else action
        cost, usage = self.cost_and_usage(state, action)
        try:
            following = self.checked(self.model.step(state, action, draw))
        except Exception as error:
            raise self.mistake("step", state, action, error) from error
        draw.next_slot()
        return following, cost, usage

    def outcomes(self, state: State, action: int) -> Outcomes:
        """The chance of each next state. Their fields are not yet checked."""
        draw, step, outcomes = Branching(), self.model.step, Outcomes()
        action = self.played(state, action) if self.has_allowed else action
        try:
            for _ in range(MAX_BRANCHES):
                following = step(state, action, draw)
                if type(following) is not self.state_type:
                    following = self.checked(following)
                outcomes[following] = outcomes.get(following, 0.0) + draw.weight
                if not draw.next_branch():
                    break
            else:
                raise ModelError(f"it has over {MAX_BRANCHES:,} branches; make fewer draws")
            if abs(sum(outcomes.values()) - 1) > ROUNDING:
                raise ModelError(f"it makes other draws when it is called again; {USE_DRAW}")
        except Exception as error:
            raise self.mistake("step", state, action, error) from error
        return outcomes

    def are_plain(self, outcomes: Outcomes) -> bool:
        """A quick sign that `next_state` would change none of them."""
        values = list(chain.from_iterable(outcomes))
        is_whole = set(map(type, values)) == {int}
        return is_whole and min(values) > -LARGEST_FIELD and max(values) < LARGEST_FIELD

    def next_state(self, outcome: Any, state: State, action: int) -> State:
        """One of the `outcomes`, checked."""
        try:
            return self.checked(outcome)
        except ModelError as error:
            raise self.mistake("step", state, action, error) from None

    def cost_and_usage(self, state: State, action: int) -> tuple[float, float]:
        """The cost includes the price of the usage."""
        action = self.played(state, action) if self.has_allowed else action
        cost = self._number("cost", state, action)
        usage = self._number("usage", state, action)
        if usage < 0:
            raise self.mistake("usage", state, action, f"it returned {usage}; return 0 or more")
        return cost + self.price * usage, usage

    def checked(self, state: Any) -> State:
        """With plain integers. The errors do not say where the state came from."""
        if type(state) is self.state_type:
            for value in state:
                if type(value) is not int or not -LARGEST_FIELD < value < LARGEST_FIELD:
                    break
            else:
                return state
        is_alike = getattr(state, "_fields", self.fields) == self.fields
        if not (isinstance(state, tuple) and len(state) == len(self.fields) and is_alike):
            raise ModelError(f"it returned {state!r}; return the next state, like {self.start}")
        for field, value in zip(self.fields, state, strict=True):
            if not isinstance(value, Integral | np.bool_):
                raise ModelError(
                    f"the field {field} became {value!r}, which is not an integer; count in "
                    "whole units, with // or round"
                )
            if abs(int(value)) >= LARGEST_FIELD:
                raise ModelError(f"the field {field} grew past 2**62; limit it with min")
        return self.state_type(*map(int, state))

    def mistake(self, method: str, state: State, action: int, cause: object) -> ModelError:
        kind = CostOverflow if isinstance(cause, OverflowError | CostOverflow) else ModelError
        if isinstance(cause, Exception) and not isinstance(cause, ModelError):
            cause = f"it raised {type(cause).__name__}: {cause}"
        where = f"{state} with the action {self.actions[action]!r}"
        return kind(f"{self.name}.{method}, in {where}: {cause}")

    def _is_allowed(self, state: State, action: int) -> bool:
        try:
            answer = self.model.allowed(state, action) if self.has_allowed else True
            if answer is None:
                raise ModelError("it returned None; return True or False")
            return bool(answer)
        except Exception as error:
            raise self.mistake("allowed", state, action, error) from error

    def _has_own_allowed(self) -> bool:
        """An older model may use that name for something else."""
        allowed = getattr(self.model, "allowed", None)
        if not callable(allowed) or hasattr(allowed, "allows_all"):
            return False
        try:
            inspect.signature(allowed).bind(self.start, 0)
        except TypeError:
            warnings.warn(
                f"{self.name}.allowed does not take (state, action), so it forbids nothing; give "
                "it those arguments, or another name",
                stacklevel=2,
            )
            return False
        return True

    def _number(self, method: str, state: State, action: int) -> float:
        model = self.model
        try:
            # Not by getattr, which would slow each plain slot.
            given = model.cost(state, action) if method == "cost" else model.usage(state, action)
            number = math.nan if given is None or isinstance(given, str) else float(given)
            if not abs(number) < LARGEST_COST:
                kind = ModelError if math.isnan(number) else CostOverflow
                raise kind(
                    f"it returned {given!r}; return a finite number below {LARGEST_COST:g}. To "
                    "forbid an action, use allowed(state, action)"
                )
        except Exception as error:
            raise self.mistake(method, state, action, error) from error
        return number

    def _names(self, attribute: str, example: str) -> tuple[str, ...]:
        names = getattr(self.model, attribute, None)
        is_listed = isinstance(names, Sequence) and not isinstance(names, str)
        if names is None or not is_listed or not all(isinstance(name, str) for name in names):
            raise ModelError(
                f"{self.name}.{attribute} must be a tuple of names, such as {example}; "
                f"got {names!r}"
            )
        if len(set(names)) < len(names):
            raise ModelError(f"{self.name}.{attribute} repeats a name: {names}; give each once")
        return tuple(names)
