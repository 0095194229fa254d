"""What stood between a model and the bare environment while it was trained.

Wrappers are recognised by name, so that this needs no Stable-Baselines3 and can read an
environment that runs in another process.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.policies.actors import parameters_of
from aoi_gym.policies.features import scale, scale_fields
from aoi_gym.support.arrays import Array

_HARMLESS = {
    "PreemptionEnv", "PreemptionVectorEnv", "PreemptionVecEnv", "SyncVectorEnv", "AsyncVectorEnv",
    "DummyVecEnv", "SubprocVecEnv", "Wrapper", "VectorWrapper", "TimeLimit", "OrderEnforcing",
    "PassiveEnvChecker", "Autoreset", "Monitor", "VecMonitor", "VecCheckNan",
    "RecordEpisodeStatistics", "RecordVideo", "VecVideoRecorder", "RenderCollection",
    "HumanRendering", "RewardWrapper", "VectorRewardWrapper", "TransformReward", "ClipReward",
    "NormalizeReward", "RelativeReward", "VectorRelativeReward", "MultiSourceEnv",
    "MultiSourceVectorEnv", "Metered", "VectorMetered", "FleetEnv", "FleetVectorEnv",
    "ModelEnv", "ModelVectorEnv", "BlindEnv",
    "BlindVectorEnv", "PathEnv",
}  # fmt: skip
_OF_INPUTS = {
    "step", "step_async", "step_wait", "reset", "observation", "observations", "normalize_obs",
}  # fmt: skip
_OF_ACTIONS, _OF_MASKS = {"action", "actions"}, {"action_masks"}
_LIBRARIES = ("aoi_gym.", "gymnasium.", "stable_baselines3.", "sb3_contrib.")
LOST_NORMALISER = "a VecNormalize that it no longer has (load it with env=VecNormalize.load(...))"


class Frames(NamedTuple):
    """The last `count` inputs, oldest first. Before there are as many, zeros or the first one."""

    count: int  # type: ignore[assignment]
    zero_padded: bool
    joined: bool  # into one flat row


class Gate(NamedTuple):
    """`DecisionSteps`: the model is not asked between decisions, for up to `patience` slots."""

    patience: int
    takes_idle_arrivals: bool


Stage = Callable[[Array], Array] | Frames | Gate


@dataclass
class InputPipeline:
    """The way from an observation to a model's input.

    Attributes:
        stages: From the environment outwards.
        masks: Those that the model got, from bare observations. None for the environment's own.
        unknown_inputs, unknown_actions, unknown_masks: What may alter those, and is left out.
    """

    stages: list[Stage] = field(default_factory=list)
    masks: Callable[[Array], Array] | None = None
    unknown_inputs: list[str] = field(default_factory=list)
    unknown_actions: list[str] = field(default_factory=list)
    unknown_masks: str | None = None

    def doubts(self) -> Iterator[str]:
        """Each with the remedy that settles it, and no other."""
        left_out = "is not applied, so the figures may not be the agent's"
        if self.unknown_inputs:
            yield (
                f"this model was trained behind {' and '.join(self.unknown_inputs)}, which may "
                f"alter its inputs but {left_out}; if it leaves the actions alone, say what it "
                "does with aoi_gym.as_policy(model, preprocess=...)"
            )
        if self.unknown_actions:
            yield (
                f"this model was trained behind {' and '.join(self.unknown_actions)}, which alters "
                f"its actions but {left_out}; give aoi_gym.as_policy a function from a batch of "
                "observations to the actions that reach the environment"
            )
        if self.unknown_masks:
            yield (
                f"this model takes action masks, and {self.unknown_masks}. It gets the bare "
                "environment's, so the figures may not be the agent's; give those that it was "
                "trained with as aoi_gym.as_policy(model, masks=...)"
            )


class _Layer(NamedTuple):
    name: str  # as a user knows it
    kind: str  # the library class whose behaviour it has, but for its `own_methods`
    own_methods: set[str]
    attribute: Callable[[str], Any]


def pipeline_of(model: Any) -> InputPipeline | None:
    """None if it carries no environment."""
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None:
        return None
    pipeline, layers = InputPipeline(), list(_layers(env))
    for layer in reversed(layers):
        if layer.own_methods & _OF_ACTIONS or "Action" in layer.kind.removesuffix("ActionMasker"):
            pipeline.unknown_actions.append(layer.name)
        elif layer.own_methods & _OF_INPUTS:
            pipeline.unknown_inputs.append(layer.name)
        elif layer.kind not in (*_HARMLESS, "ActionMasker"):
            _add_layer(pipeline, layer)
    if not any(layer.kind == "VecNormalize" for layer in layers):
        pipeline.unknown_inputs += lost_normaliser(model)
    if takes_masks(model):
        _add_masks(pipeline, layers)
    return pipeline


def takes_masks(model: Any) -> bool:
    return hasattr(model, "predict") and "action_masks" in parameters_of(model.predict)


def _add_masks(pipeline: InputPipeline, layers: list[_Layer]) -> None:
    """A `Model`'s environment can be put into any state, so a wrapper's masks can be asked for."""
    for layer in layers:
        if layer.kind == "ActionMasker" or layer.own_methods & _OF_MASKS:
            is_here = isinstance(layer.attribute, partial) and not pipeline.unknown_inputs
            bare: Any = layer.attribute("unwrapped") if is_here else None
            if hasattr(bare, "asked_in"):
                pipeline.masks = partial(bare.asked_in, layer.attribute("action_masks"))
            else:
                pipeline.unknown_masks = f"those of {layer.name} cannot be read"
            return


def _flatten(inputs: Array) -> Array:
    return inputs.reshape(len(inputs), -1)


def _add_layer(pipeline: InputPipeline, layer: _Layer) -> None:
    kind, attribute = layer.kind.removeprefix("Vector"), layer.attribute
    if kind == "DecisionSteps":
        pipeline.stages.append(Gate(attribute("patience"), attribute("takes_idle_arrivals")))
    elif kind == "ScaledObservation":
        pipeline.stages.append(partial(scale, max_size=attribute("max_size")))
    elif kind == "ScaledFields":
        pipeline.stages.append(scale_fields)
    elif kind == "VecNormalize":
        pipeline.stages.append(attribute("normalize_obs"))
    elif kind == "FlattenObservation":
        pipeline.stages.append(_flatten)
    elif kind == "VecFrameStack":
        pipeline.stages.append(Frames(attribute("stacked_obs").n_stack, True, True))
    elif kind == "FrameStackObservation" and attribute("padding_type") in ("reset", "zero"):
        padded = attribute("padding_type") == "zero"
        pipeline.stages.append(Frames(attribute("stack_size"), padded, False))
    else:
        pipeline.unknown_inputs.append(layer.name)


def _layers(env: Any) -> Iterator[_Layer]:
    """From the outside in. Of many environments, the first stands for all."""
    while env is not None:
        yield _Layer(type(env).__name__, *_kind(type(env)), partial(getattr, env))
        if _own(env, "remotes") or _own(env, "parent_pipes"):
            yield from _remote_layers(env)
        env = _own(env, "venv") or _own(env, "env") or (_own(env, "envs") or [None])[0]


def _own(env: Any, name: str) -> Any:
    """Wrappers forward `getattr`, and `vars` would slow every later step of the environment."""
    try:
        return object.__getattribute__(env, name)
    except AttributeError:
        return None


def _kind(wrapper: type) -> tuple[str, set[str]]:
    """The library class that it derives from, and the methods that a user's classes add."""
    own_methods: set[str] = set()
    for owner in wrapper.__mro__:
        if owner.__module__.startswith(_LIBRARIES):
            return owner.__name__, own_methods
        own_methods |= vars(owner).keys()
    return "", own_methods


def _remote_layers(envs: Any) -> Iterator[_Layer]:
    if envs.closed:
        yield _Layer(f"a closed {type(envs).__name__}", "", set(), str)
        return
    call = envs.env_method if hasattr(envs, "env_method") else envs.call
    for name in re.findall(r"<(\w+)", call("__str__")[0]):
        yield _Layer(name, name, set(), lambda key: envs.get_attr(key)[0])
        if name in ("PreemptionEnv", "MultiSourceEnv", "ModelEnv", "BlindEnv", "PathEnv"):
            return


def lost_normaliser(model: Any) -> list[str]:
    """Names the `VecNormalize` that changed a model's last input, if one did."""
    # Only on-policy models keep this trace of a normaliser; DQN sets the attribute regardless.
    original = getattr(model, "_last_original_obs", None)
    if original is None or not hasattr(model, "rollout_buffer"):
        return []
    return [] if np.array_equal(original, model._last_obs) else [LOST_NORMALISER]
