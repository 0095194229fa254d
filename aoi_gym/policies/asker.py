"""`Asker`: the one form that every policy is turned into, on every kind of problem."""

import math
from typing import Any

import numpy as np

from aoi_gym.policies.actors import as_actions, drawn_actions, is_module
from aoi_gym.policies.base import HasMemory, Policy, PolicyLike
from aoi_gym.policies.interface import BatchFunction, Interface
from aoi_gym.policies.models import ModelPolicy, policy_behind_wrappers
from aoi_gym.policies.repeatability import States, check_for
from aoi_gym.support.arrays import Array

_CHECKED_BATCHES = 20  # of small ones, and one in as many after those


def require_policy(policy: Any, function_of: str) -> None:
    """`function_of` says in words what a plain function gets."""
    if isinstance(policy, type):
        raise TypeError(f"the policy {policy.__name__} is a class; pass {policy.__name__}()")
    if not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(
            f"a policy needs a predict method, or is a function of {function_of}; got {policy!r}"
        )


class Asker:
    """Gives [state, action]: a policy's chances, for a batch of states.

    Attributes:
        acting: What really answers: an agent's own rule, or a model behind its wrappers.
        keeps_memory_inside: It says so. It can then follow only one copy of the problem.
    """

    def __init__(
        self, policy: PolicyLike, interface: Interface, deterministic: bool = True
    ) -> None:
        require_policy(policy, interface.function_of)
        interface.warn_if_made_elsewhere(policy)
        self._interface, self._batches = interface, 0
        self.acting, self._function, self._gets_states = _resolved(policy, interface, deterministic)
        self._model = self.acting if isinstance(self.acting, ModelPolicy) else None
        own = self._model.model if self._model else self.acting
        self.keeps_memory_inside = bool(getattr(own, "has_memory", False))
        self._check = check_for(self.acting, self._function, self._out_of_order)
        self.forget()

    @property
    def has_memory(self) -> bool:
        """A model may show that only once it is asked, by returning a state."""
        carries_state = self._episodes is not None and self._episodes.carries_state
        return carries_state or bool(getattr(self.acting, "has_memory", False))

    @property
    def may_hide_state(self) -> bool:
        """False for our own rules, and for networks that are made of known parts."""
        return self._check is not None and self._check.is_thorough

    def forget(self) -> None:
        """Begin a new run."""
        self._has_begun = False
        self._episodes = self._model.episodes(self._interface) if self._model else None

    def in_order(self, states: Array) -> Array:
        """For the next slot of each copy of the problem. It is asked once, and may remember."""
        if self._episodes is None:
            return self._out_of_order((states,))
        return self._checked(self._episodes(self._observed(states)), len(states))

    def in_any_order(self, states: Array) -> Array:
        """A policy that has memory, keeps state or draws its own actions raises."""
        if self.has_memory:
            raise HasMemory
        chances = self._out_of_order((states,))
        if self._check is not None and self._is_check_due(len(states)):
            self._check.require_same_again((states,), chances)
        return chances

    def side_by_side(self, states: Array) -> Array:
        """`in_order`, for copies that no memory inside the policy could tell apart."""
        if self.has_memory or not self._has_begun:
            self._has_begun = True
            return self.in_order(states)
        return self.in_any_order(states)

    def drawn(self, states: Array, rng: np.random.Generator) -> Array:
        """An action for each, in order."""
        return drawn_actions(self.in_order(states), rng)

    def _is_check_due(self, count: int) -> bool:
        self._batches += 1
        is_early, is_large = self._batches < _CHECKED_BATCHES, count > 1000
        return is_early or is_large or self._batches % _CHECKED_BATCHES == 0

    def _out_of_order(self, states: States) -> Array:
        if self._model is not None:
            answer = self._model.answers(self._observed(states[0]), self._interface)
        else:
            given = states[0].copy() if self._gets_states else self._observed(states[0])
            answer = self._function(given)
        return self._checked(answer, len(states[0]))

    def _observed(self, states: Array) -> Array:
        return np.array(self._interface.observed(states), np.float32)  # it may write to its input

    def _checked(self, answer: Any, count: int) -> Array:
        actions, answer = self._interface.actions, np.asarray(answer)
        shape = (count, *self._interface.action_shape)
        if actions == 2 and answer.shape == shape and answer.dtype.kind == "f":
            answer = np.stack((1 - answer, answer), axis=-1)
        if answer.shape != (*shape, actions):
            taken = as_actions(answer, math.prod(shape), actions, self._interface.meanings)
            return 1.0 * (taken.reshape(*shape, 1) == np.arange(actions))
        totals = answer.sum(axis=-1, keepdims=True, dtype=float)
        if not (is_valid := ((answer >= 0) & (np.abs(totals - 1) < 1e-5)).all(axis=-1)).all():
            raise ValueError(
                f"action probabilities must add up to 1, and none be negative; got "
                f"{answer[~is_valid][0]}"
            )
        return answer / totals


def _resolved(
    policy: Any, interface: Interface, deterministic: bool
) -> tuple[Any, BatchFunction, bool]:
    """What acts, the function that asks it, and whether that takes states or observations."""
    is_given = True  # by the user; what an agent holds is never a function of one state
    while True:
        if not deterministic and hasattr(policy, "with_sampling"):
            policy = policy.with_sampling()
        if isinstance(policy, ModelPolicy):
            return policy, policy.choices, False
        if (own := interface.of_own_rule(policy)) is not None:
            return policy, own, True
        if _gives_probabilities(policy):
            return policy, policy.action_probabilities, False
        if isinstance(policy, Policy):
            policy, is_given = _inside(policy, interface), False
        elif hasattr(policy, "predict") or is_module(policy):
            policy = policy_behind_wrappers(policy, interface.space, deterministic)
        else:
            return policy, interface.of_function(policy) if is_given else policy, is_given


def _gives_probabilities(policy: Any) -> bool:
    """Unless a subclass has since changed what `predict` does."""
    for owner in type(policy).__mro__:
        if "action_probabilities" in vars(owner) or "predict" in vars(owner):
            return "action_probabilities" in vars(owner)
    return False


def _inside(policy: Policy, interface: Interface) -> Any:
    if policy.inner is not None:
        return policy.inner
    if type(policy).for_several_sources is Policy.for_several_sources:
        raise TypeError(
            f"{policy!r} is for one source, and needs a Link's whole state; give a function of "
            f"{interface.function_of}"
        )
    own = policy.for_several_sources()
    return policy_behind_wrappers(own, interface.space, True) if own is policy else own
