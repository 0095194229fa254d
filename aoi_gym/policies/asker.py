"""What all asking of a user's policy shares, whatever the kind of problem."""

from abc import ABC, abstractmethod
from typing import Any

from aoi_gym.policies.actors import is_stock_model
from aoi_gym.policies.base import is_trusted
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.repeatability import RepeatabilityCheck, States
from aoi_gym.support.arrays import Array


def require_policy(policy: Any, function_of: str) -> None:
    """`function_of` says in words what a plain function gets."""
    if isinstance(policy, type):
        raise TypeError(f"the policy {policy.__name__} is a class; pass {policy.__name__}()")
    if not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(
            f"a policy needs a predict method, or is a function of {function_of}; got {policy!r}"
        )


class Asker(ABC):
    """Asks a policy for its chances. A subclass knows the form of the states and the answers.

    Args:
        method: What gives the answers. Unless it is ours, they are checked to be repeatable.
        policy: Whose method it is. A network's rounding may depend on the batch.
    """

    def __init__(self, method: Any, policy: Any) -> None:
        is_network = isinstance(policy, ModelPolicy)
        thorough = not (is_network and is_stock_model(policy.model))
        self._check = None
        if not is_trusted(method):
            self._check = RepeatabilityCheck(self.chances, is_network, thorough)

    @abstractmethod
    def chances(self, states: States) -> Array:
        """Ask once, and refuse an answer that is no action or chance."""

    def repeatable_chances(self, states: States) -> Array:
        """For states out of their order. A policy that keeps state or draws actions raises."""
        chances = self.chances(states)
        if self._check is not None:
            self._check.require_same_again(states, chances)
        return chances
