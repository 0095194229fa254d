"""`as_policy`: a model, network or function of observations, as it acts on the bare environment."""

import copy
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.policies.actors import (
    called,
    is_module,
    parameters_of,
    predicted,
    predicted_actions,
    sampling_chances,
)
from aoi_gym.policies.base import HasMemory, Policy
from aoi_gym.policies.episodes import Episodes
from aoi_gym.policies.features import as_observations
from aoi_gym.policies.interface import Interface
from aoi_gym.policies.loaded import guessed_pipeline
from aoi_gym.policies.training_env import Frames, Gate, InputPipeline, Stage, pipeline_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning

NETWORK_QUERY_COST = 30
_BATCH = 8192
_PATIENCE = 1000
_SKIP_OR_SWITCH = Interface(2, "0 (skip) or 1 (switch)")


def as_policy(
    actor: Any,
    preprocess: Callable[[Array], Any] | None = None,
    *,
    takes_idle_arrivals: bool | None = None,
    deterministic: bool = True,
    masks: Callable[[Array], Array] | None = None,
) -> Policy:
    """Make a policy of something that acts on batches of observations.

    Args:
        actor: A function of a float32 array of shape (n, 4), a `torch.nn.Module`, or a model with
            Stable-Baselines3's `predict`. A function or module returns, for each row, an action
            or a probability of switching; or two scores for skip and switch (logits, values or
            probabilities); or a torch distribution. On other problems the array holds their
            observations, and there is a score for each action.
        preprocess: Turns that array into the actor's input. For a model it replaces all the
            observation wrappers that the model was trained behind.
        takes_idle_arrivals: True if an idle link takes the arrival whatever the actor says, as
            behind `DecisionSteps`. By default a model's own environment decides; else False.
        deterministic: Of two scores, take the greater. False samples from them.
        masks: From that array to [observation, action]: the `action_masks` that a model such as
            MaskablePPO was trained with, if they are not the environment's own.

    Returns:
        A `Policy`, for `evaluate`, `simulate`, replays and plots.

    Raises:
        TypeError: `actor`, `preprocess` or `masks` cannot be called, or the actor takes no masks.

    Warns:
        AccuracyWarning: The model was trained behind a wrapper that is not applied.
    """
    if isinstance(actor, Policy):
        if preprocess is not None or takes_idle_arrivals is not None or masks is not None:
            raise TypeError(f"{actor!r} is already a policy of bare observations; pass it as it is")
        return actor if deterministic else actor.with_sampling()
    if not (hasattr(actor, "predict") or callable(actor)):
        raise TypeError(f"as_policy needs a function, a torch module or a model, got {actor!r}")
    for name, function in (("preprocess", preprocess), ("masks", masks)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function of observations, got {function!r}")
    if masks is not None and "action_masks" not in parameters_of(getattr(actor, "predict", actor)):
        raise TypeError(f"{actor!r} has no predict that takes action_masks; leave out masks")
    pipeline = pipeline_of(actor) or guessed_pipeline(actor, knows_inputs=preprocess is not None)
    if preprocess is not None:
        gates: list[Stage] = [stage for stage in pipeline.stages if isinstance(stage, Gate)]
        pipeline.stages, pipeline.unknown_inputs = [*gates, preprocess], []
    if masks is not None:
        pipeline.masks, pipeline.unknown_masks = masks, None
    return ModelPolicy(actor, pipeline, takes_idle_arrivals, deterministic)


def policy_behind_wrappers(
    actor: Any, bare: gym.spaces.Box | None, deterministic: bool
) -> "ModelPolicy":
    """`as_policy`, where the observations that it will get are known to be from `bare`."""
    return ModelPolicy(
        actor, pipeline_of(actor) or guessed_pipeline(actor, bare), None, deterministic
    )


class ModelPolicy(Policy):
    """An actor behind the stages that lead to its input. Its answers are a `BatchFunction`'s."""

    _masks: Callable[[Array], Array] | None = None

    def __init__(
        self,
        model: Any,
        pipeline: InputPipeline,
        takes_idle_arrivals: bool | None,
        deterministic: bool = True,
    ) -> None:
        for doubt in pipeline.doubts():
            warnings.warn(doubt, AccuracyWarning, stacklevel=3)
        self.model, self._deterministic, self._masks = model, deterministic, pipeline.masks
        self._stages = list(pipeline.stages)
        gated = any(isinstance(s, Gate) and s.takes_idle_arrivals for s in self._stages)
        self.takes_idle_arrivals = gated if takes_idle_arrivals is None else takes_idle_arrivals
        if self.takes_idle_arrivals != gated:
            self._stages = [s for s in self._stages if not isinstance(s, Gate)]
            if self.takes_idle_arrivals:
                self._stages.insert(0, Gate(_PATIENCE, takes_idle_arrivals=True))
        self._predicts = hasattr(model, "predict")
        self.query_cost = NETWORK_QUERY_COST if self._predicts or is_module(model) else 2
        self.has_memory = (
            any(isinstance(stage, Frames) and stage.count > 1 for stage in self._stages)
            or hasattr(getattr(model, "policy", model), "lstm_actor")
            or bool(getattr(model, "has_memory", False))
        )

    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        return self.answers(as_observations(age, remaining, size, arrival), _SKIP_OR_SWITCH)

    def with_sampling(self) -> Policy:
        sampling = copy.copy(self)
        sampling._deterministic = False
        return sampling

    def for_several_sources(self) -> Any:
        return self

    def answers(self, observations: Array, interface: Interface) -> Array:
        """For observations in any order. A model that has memory raises."""
        if self.has_memory:
            raise HasMemory
        parts = []
        for first in range(0, len(observations), _BATCH):
            batch = observations[first : first + _BATCH]
            answer, state = self._answer(interface, self._inputs(batch), batch, None)
            if state is not None:
                raise HasMemory
            parts.append(answer)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def choices(self, observations: Array) -> Array:
        """`answers`, for a model that knows its own actions, and is under no masks."""
        return self.answers(observations, Interface(int(self.model.action_space.n)))

    def episodes(self, interface: Interface = _SKIP_OR_SWITCH) -> Episodes:
        """A fresh memory for each of many copies."""
        return Episodes(self._stages, partial(self._answer, interface))

    def episode(self) -> Callable[[Array], Any]:
        """A fresh memory: call the result with each slot's observation, as a batch of one."""
        episodes = self.episodes()
        return lambda observation: episodes(observation)[0]

    def _inputs(self, observations: Array) -> Any:
        inputs = observations
        for stage in self._stages:
            if isinstance(stage, Frames):
                inputs = inputs if stage.joined else inputs[:, None]
            elif not isinstance(stage, Gate):
                inputs = stage(inputs)
        return inputs

    def _answer(
        self, interface: Interface, inputs: Any, observations: Array, state: Any
    ) -> tuple[Array, Any]:
        if self.takes_idle_arrivals and (interface.actions, observations.shape[1:]) != (2, (4,)):
            raise ValueError("takes_idle_arrivals is for one source alone; leave that out")
        if self._predicts:
            answer, state = self._predicted(interface, inputs, observations, state)
        else:
            answer = called(self.model, inputs, self._deterministic, interface.action_shape)
        if (
            interface.actions == 2
            and not interface.action_shape
            and answer.shape == (len(observations), 2)
        ):
            answer = answer[:, 1]
        if self.takes_idle_arrivals and answer.shape == (len(observations),):
            answer = np.where(observations[:, 1] == 0, 1, answer)
        return answer, state

    def _predicted(
        self, interface: Interface, inputs: Any, observations: Array, state: Any
    ) -> tuple[Array, Any]:
        self._require_fitting(inputs)
        count, keywords = len(observations), dict[str, Any]()
        if "action_masks" in self._parameters:
            keywords["action_masks"] = (self._masks or interface.masks)(observations)
        chances = None if self._deterministic else sampling_chances(self.model, inputs, **keywords)
        if chances is not None:
            return chances, None
        if state is not None:
            keywords["state"] = state
            if self._parameters & {"episode_start", "**"}:
                keywords["episode_start"] = np.zeros(count, bool)
        actions, state = predicted(
            self.model, inputs, deterministic=self._deterministic, **keywords
        )
        return predicted_actions(actions, observations, interface), state

    def _require_fitting(self, inputs: Any) -> None:
        shape = getattr(getattr(self.model, "observation_space", None), "shape", None)
        if shape is not None and shape not in (np.shape(inputs)[1:], np.shape(inputs)):
            raise ValueError(
                f"the model takes inputs of shape {shape}, not {np.shape(inputs)[1:]}; say how "
                "they are made with aoi_gym.as_policy(model, preprocess=...)"
            )

    @cached_property
    def _parameters(self) -> set[str]:
        return parameters_of(self.model.predict)
