"""A user's policy, asked about a model's states."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.interface import BatchFunction, Interface
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.policies import StateTable
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.problems.model.spaces import action_meanings, as_observations
from aoi_gym.problems.model.speed.many_slots import ManySlots
from aoi_gym.problems.model.speed.together import FEWEST, Question, Together
from aoi_gym.problems.model.stored import require_same_form, warn_if_changed
from aoi_gym.support.arrays import Array
from aoi_gym.support.code_watch import CodeWatch


class _ModelInterface(Interface):
    """Its states are the model's own, as integers. Observations round those past 2**24."""

    function_of = "the state"

    def __init__(self, model: Model) -> None:
        self._slot = Slot(model)
        self._many = ManySlots(self._slot)
        super().__init__(len(self._slot.actions), action_meanings(self._slot))

    def observed(self, states: Array) -> Array:
        return as_observations(states)

    def masks(self, observations: Array) -> Array:
        return self._many.allowed(observations.astype(np.int64))

    def warn_if_made_elsewhere(self, policy: Any) -> None:
        if (made_for := getattr(policy, "link", None)) is not None:
            require_same_form(made_for, self._slot)
            warn_if_changed(made_for, self._slot.model)

    def of_own_rule(self, policy: Any) -> BatchFunction | None:
        return policy.action_probabilities if type(policy) is StateTable else None

    def of_function(self, function: Callable[..., Any]) -> BatchFunction:
        return _StateFunction(function, self._slot)


def model_asker(policy: PolicyLike, model: Model, deterministic: bool = True) -> Asker:
    return Asker(policy, _ModelInterface(model), deterministic)


class _StateFunction:
    """It may return an action's index or name, or the chances as a list or a dict of either."""

    def __init__(self, function: Callable[[State], Any], slot: Slot) -> None:
        self._function, self._slot = function, slot
        rows = np.eye(len(slot.actions))
        self._rows: dict[object, Array] = dict(zip(slot.actions, rows, strict=True))
        self._rows.update(enumerate(rows))
        watch = partial(CodeWatch, [function, slot.state_type])
        self._together = Together(slot.state_type, watch, slot.may_be_sped_up)

    def __call__(self, rows: Array) -> Array:
        if len(rows) < FEWEST:
            states = map(self._slot.state_type._make, rows.tolist())
            return np.array([self._chances(state) for state in states])

        def chances(state: State, draw: object) -> Any:
            return self._chances(state)

        question = Question(chances, chances, len(self._slot.actions), float)
        return self._together.rows("policy", question, rows)

    def _chances(self, state: State) -> Array:
        try:
            answer = self._function(state)
        except Exception as error:
            raise ValueError(
                f"the policy raised {type(error).__name__} in {state}: {error}; it must be a "
                "function of the state, and answer for any"
            ) from error
        if isinstance(answer, np.generic | np.ndarray):
            answer = answer.tolist()
        if isinstance(answer, str | int | float) and answer in self._rows:
            return self._rows[answer]
        chances = None
        if isinstance(answer, Mapping) and answer.keys() <= self._rows.keys():
            chances = np.sum([share * self._rows[key] for key, share in answer.items()], axis=0)
        elif isinstance(answer, list | tuple) and len(answer) == len(self._slot.actions):
            chances = np.array(answer, float)
        if chances is None or not (abs(chances.sum() - 1) < 1e-6 and chances.min() >= 0):
            raise ValueError(
                f"the policy returned {answer!r} in {state}; return "
                f"{action_meanings(self._slot)}, or {{action: chance}} with chances that sum to 1"
            )
        return chances
