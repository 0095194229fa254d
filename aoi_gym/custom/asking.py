"""A user's policy, asked about a model's states."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.custom.envs import action_meanings, as_observations, spaces_of
from aoi_gym.custom.model import Model
from aoi_gym.custom.slot import Slot, State
from aoi_gym.custom.stored import require_same_form, warn_if_changed
from aoi_gym.policies.action_asker import ActionAsker
from aoi_gym.policies.actors import is_module
from aoi_gym.policies.asker import require_policy
from aoi_gym.policies.base import Policy, PolicyLike
from aoi_gym.policies.features import scale_fields, scaled_fields_space
from aoi_gym.policies.models import ModelPolicy, as_policy
from aoi_gym.policies.training_env import lost_normaliser, pipeline_of
from aoi_gym.support.arrays import Array

_BATCH = 8192
_CHECKED_BATCHES = 20  # and one in as many after those


class StateAsker:
    """Call it with states for [state, action]: the chances."""

    def __init__(self, policy: PolicyLike, model: Model, deterministic: bool = True) -> None:
        self._asker = observation_asker(policy, model, deterministic)
        self._batches = 0

    def __call__(self, states: list[State]) -> Array:
        """For states out of their order. A policy that keeps state or draws actions raises."""
        observations, answers = as_observations(states), []
        for first in range(0, len(states), _BATCH):
            self._batches += 1
            batch = (observations[first : first + _BATCH],)
            is_checked = self._batches < _CHECKED_BATCHES or self._batches % _CHECKED_BATCHES == 0
            if is_checked or len(batch[0]) > 64:
                answers.append(self._asker.repeatable_chances(batch))
            else:
                answers.append(self._asker.chances(batch))
        return np.concatenate(answers, dtype=float)

    def forget(self) -> None:
        """Clear the memory that a recurrent policy carries."""
        self._asker.memory = None

    def in_order(self, state: State) -> Array:
        """The chances in the next slot of one run."""
        return self._asker.chances((as_observations([state]),))[0]


def observation_asker(policy: PolicyLike, model: Model, deterministic: bool) -> ActionAsker:
    slot = Slot(model)
    return ActionAsker(
        _actor(policy, slot, deterministic), len(slot.actions), action_meanings(slot)
    )


def _actor(policy: Any, slot: Slot, deterministic: bool) -> Any:
    """What an `ActionAsker` takes."""
    require_policy(policy, function_of="the state")
    if (made_for := getattr(policy, "link", None)) is not None:
        require_same_form(made_for, slot)
        warn_if_changed(made_for, slot.model)
    if is_module(policy) or hasattr(policy, "get_env"):
        policy = behind_its_wrappers(policy, spaces_of(slot)[0])
    if not deterministic and hasattr(policy, "with_sampling"):
        policy = policy.with_sampling()
    if isinstance(policy, Policy):
        try:
            return policy.for_several_sources()
        except TypeError:
            raise TypeError(
                f"{policy!r} is for a Link; for a Model give a function of its state"
            ) from None
    return policy if hasattr(policy, "predict") else _StateFunction(policy, slot)


def behind_its_wrappers(network: Any, bare: gym.spaces.Box) -> Policy:
    """`bare` is the environment's own observation space."""
    pipeline, inputs = pipeline_of(network), getattr(network, "observation_space", None)
    if pipeline.seen or inputs not in (bare, scaled_fields_space(bare.shape)):
        return as_policy(network)
    # A loaded network has no environment, but its input space tells which inputs it takes.
    pipeline.stages = [] if inputs == bare else [scale_fields]
    pipeline.unknown = lost_normaliser(network)
    return ModelPolicy(network, pipeline, takes_idle_arrivals=False)


class _StateFunction:
    """It may return an action's index or name, or the chances as a list or a dict of either."""

    def __init__(self, function: Callable[[State], Any], slot: Slot) -> None:
        self._function, self._slot = function, slot
        rows = np.eye(len(slot.actions))
        self._rows: dict[object, Array] = dict(zip(slot.actions, rows, strict=True))
        self._rows.update(enumerate(rows))

    def action_probabilities(self, observations: Array) -> Array:
        states = map(self._slot.state_type._make, observations.astype(np.int64).tolist())
        return np.array([self._chances(state) for state in states])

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
