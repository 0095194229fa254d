"""`Interface`: the little in which kinds of problem differ when a policy is asked."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.support.arrays import Array

# From a batch of states to an action for each, or to a row with every action's probability. With
# two actions, one number may also be the chance of the second.
BatchFunction = Callable[[Array], Any]


class Interface:
    """How one problem meets a policy.

    Attributes:
        actions: How many there are.
        meanings: Those, in words.
        space: The bare environment's observations, if a loaded model's input cannot tell.
        function_of: What a plain function gets, in words.
        action_shape: Of one action. A fleet's has a part for each member.
    """

    action_shape: tuple[int, ...] = ()
    function_of = "a batch of observations"

    def __init__(
        self, actions: int, meanings: str = "", space: gym.spaces.Box | None = None
    ) -> None:
        self.actions, self.space = actions, space
        self.meanings = meanings or f"a whole number below {actions}"

    def observed(self, states: Array) -> Array:
        """What the environment shows of these."""
        return states

    def masks(self, observations: Array) -> Array:
        """[observation, action]: the environment's `action_masks`."""
        return np.ones((len(observations), self.actions), bool)

    def warn_if_made_elsewhere(self, policy: Any) -> None:
        """Or raise, if it cannot act here at all."""

    def of_own_rule(self, policy: Any) -> BatchFunction | None:
        """For a policy that only this kind of problem knows how to ask."""
        return None

    def of_function(self, function: Callable[..., Any]) -> BatchFunction:
        return function


class ArrivalInterface(Interface):
    """Action 0 carries on, and each other starts an arrival, which ends its observation's row."""

    def masks(self, observations: Array) -> Array:
        return np.column_stack((np.ones(len(observations), bool), observations[..., -1] > 0))
