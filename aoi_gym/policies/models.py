"""`as_policy`: a model, network or function of observations, as it acts on the bare environment."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.policies.actors import (
    called_chance,
    choices_among_many,
    is_module,
    mask_keyword,
    masks_of,
    predicted_actions,
    sampled_chance,
)
from aoi_gym.policies.base import HasMemory, Policy
from aoi_gym.policies.episodes import Episodes, Remembering
from aoi_gym.policies.features import as_observations, is_scaled
from aoi_gym.policies.training_env import Frames, Gate, InputPipeline, Stage, pipeline_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning

NETWORK_QUERY_COST = 30
_BATCH = 8192
_PATIENCE = 1000


def as_policy(
    actor: Any,
    preprocess: Callable[[Array], Any] | None = None,
    *,
    takes_idle_arrivals: bool | None = None,
    deterministic: bool = True,
) -> Policy:
    """Make a policy of something that acts on batches of observations.

    Args:
        actor: A function of a float32 array of shape (n, 4), a `torch.nn.Module`, or a model with
            Stable-Baselines3's `predict`. A function or module returns, for each row, an action
            or a probability of switching; or two scores for skip and switch (logits, values or
            probabilities); or a torch distribution. For several sources the array has the shape
            (n, sources, 4), and there is a score for each action.
        preprocess: Turns that array into the actor's input. For a model it replaces all the
            observation wrappers that the model was trained behind.
        takes_idle_arrivals: True if an idle link takes the arrival whatever the actor says, as
            behind `DecisionSteps`. By default a model's own environment decides; else False.
        deterministic: Of two scores, take the greater. False samples from them.

    Returns:
        A `Policy`, for `evaluate`, `simulate`, replays and plots.

    Raises:
        TypeError: `actor` or `preprocess` cannot be called.

    Warns:
        AccuracyWarning: The model was trained behind a wrapper that is not applied.
    """
    if isinstance(actor, Policy):
        if preprocess is not None or takes_idle_arrivals is not None:
            raise TypeError(f"{actor!r} is already a policy of bare observations; pass it as it is")
        return actor if deterministic else actor.with_sampling()
    if not (hasattr(actor, "predict") or callable(actor)):
        raise TypeError(f"as_policy needs a function, a torch module or a model, got {actor!r}")
    if preprocess is not None and not callable(preprocess):
        raise TypeError(f"preprocess must be a function of observations, got {preprocess!r}")
    pipeline = pipeline_of(actor)
    if preprocess is not None:
        gates: list[Stage] = [stage for stage in pipeline.stages if isinstance(stage, Gate)]
        pipeline = InputPipeline([*gates, preprocess])
    elif not pipeline.seen and is_scaled(getattr(actor, "observation_space", None)):
        raise ValueError(
            "this model takes ScaledObservation's inputs but carries no environment; load it "
            "with env=..., or pass aoi_gym.wrappers.BarePolicy(model, link)"
        )
    return ModelPolicy(actor, pipeline, takes_idle_arrivals, deterministic)


class ModelPolicy(Policy):
    """An actor behind the stages that lead to its input."""

    def __init__(
        self,
        model: Any,
        pipeline: InputPipeline,
        takes_idle_arrivals: bool | None,
        deterministic: bool = True,
    ) -> None:
        if pipeline.unknown:
            warnings.warn(
                f"this model was trained behind {' and '.join(pipeline.unknown)}, which may alter "
                "observations or actions but is not applied, so the figures may not be the "
                "agent's; say what it does with aoi_gym.as_policy(model, preprocess=...)",
                AccuracyWarning,
                stacklevel=3,
            )
        self.model, self._deterministic = model, deterministic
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
        if self.has_memory:
            raise HasMemory
        observations = as_observations(age, remaining, size, arrival)
        starts = range(0, len(observations), _BATCH)
        chance = np.concatenate(
            [self._chance(self._inputs(observations[at : at + _BATCH])) for at in starts]
        )
        if self.takes_idle_arrivals and chance.shape == remaining.shape:
            return np.where(remaining == 0, 1, chance)
        return chance

    def with_sampling(self) -> Policy:
        sampling = copy.copy(self)
        sampling._deterministic = False
        return sampling

    def for_several_sources(self) -> Any:
        if self.takes_idle_arrivals:
            raise ValueError("takes_idle_arrivals is for one source alone; leave that out")
        if self.has_memory:
            return Remembering(lambda: Episodes(self._stages, self._choose_in_order))
        return self.choices

    def choices(self, observations: Array) -> Array:
        """Among any number of actions."""
        inputs, masks = self._inputs(observations), masks_of(observations, self._action_count)
        return choices_among_many(self.model, inputs, masks, self._deterministic)

    def episode(self) -> Callable[[Array], Any]:
        """A fresh memory: call the result with each slot's observation, as a batch of one."""
        episodes = self.episodes()
        return lambda observation: episodes(observation)[0]

    def episodes(self) -> Episodes:
        """A fresh memory, on one source. Its answers are chances to switch."""
        return Episodes(self._stages, self._switch_in_order)

    def _switch_in_order(self, inputs: Any, observations: Array, state: Any) -> tuple[Array, Any]:
        if self._predicts:
            chance, state = predicted_actions(self.model, inputs, **self._keywords(inputs, state))
        else:
            chance = self._chance(inputs)
        if self.takes_idle_arrivals and chance.shape == (len(observations),):
            chance = np.where(observations[:, 1] == 0, 1, chance)
        return chance, state

    def _choose_in_order(self, inputs: Any, observations: Array, state: Any) -> tuple[Array, Any]:
        masks = masks_of(observations, self._action_count)
        if not self._predicts:
            return choices_among_many(self.model, inputs, masks, self._deterministic), None
        keywords = self._keywords(inputs, state) | mask_keyword(self.model.predict, masks)
        return self.model.predict(inputs, **keywords)

    def _keywords(self, inputs: Any, state: Any) -> dict[str, Any]:
        memory = {"state": state, "episode_start": np.zeros(len(inputs), bool)}
        return {"deterministic": self._deterministic} | ({} if state is None else memory)

    @property
    def _action_count(self) -> int:
        return getattr(getattr(self.model, "action_space", None), "n", 0)

    def _inputs(self, observations: Array) -> Any:
        inputs = observations
        for stage in self._stages:
            if isinstance(stage, Frames):
                inputs = inputs if stage.joined else inputs[:, None]
            elif not isinstance(stage, Gate):
                inputs = stage(inputs)
        shape = getattr(getattr(self.model, "observation_space", None), "shape", None)
        if self._predicts and shape is not None and np.shape(inputs)[1:] != shape:
            raise ValueError(
                f"the model takes inputs of shape {shape}, not {np.shape(inputs)[1:]}; say how "
                "they are made with aoi_gym.as_policy(model, preprocess=...)"
            )
        return inputs

    def _chance(self, inputs: Any) -> Array:
        if not self._predicts:
            return called_chance(self.model, inputs, self._deterministic)
        if not self._deterministic:
            return sampled_chance(self.model, inputs)
        actions, state = predicted_actions(self.model, inputs, deterministic=True)
        if state is not None:
            raise HasMemory
        return actions
