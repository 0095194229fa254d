"""What stood between a model and the bare environment while it was trained.

Wrappers are recognised by name, so that this needs no Stable-Baselines3 and can read an
environment that runs in another process.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.features import scale, scale_fields
from aoi_gym.support.arrays import Array

_HARMLESS = {
    "PreemptionEnv", "PreemptionVectorEnv", "PreemptionVecEnv", "SyncVectorEnv", "AsyncVectorEnv",
    "DummyVecEnv", "SubprocVecEnv", "Wrapper", "VectorWrapper", "TimeLimit", "OrderEnforcing",
    "PassiveEnvChecker", "Autoreset", "Monitor", "VecMonitor", "VecCheckNan",
    "RecordEpisodeStatistics", "RecordVideo", "VecVideoRecorder", "RenderCollection",
    "HumanRendering", "RewardWrapper", "VectorRewardWrapper", "TransformReward", "ClipReward",
    "NormalizeReward", "RelativeReward", "VectorRelativeReward", "MultiSourceEnv",
    "MultiSourceVectorEnv", "Metered", "VectorMetered", "ModelEnv", "ModelVectorEnv", "BlindEnv",
    "BlindVectorEnv",
}  # fmt: skip
_ALTERING_METHODS = {
    "step", "step_async", "step_wait", "reset", "observation", "observations", "normalize_obs",
    "action", "actions", "action_masks",
}  # fmt: skip
_LIBRARIES = ("aoi_gym.", "gymnasium.", "stable_baselines3.", "sb3_contrib.")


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
        unknown: What may alter observations or actions in a way that `stages` leaves out.
        seen: Whether there was an environment to look at.
    """

    stages: list[Stage] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    seen: bool = False


class _Layer(NamedTuple):
    name: str  # as a user knows it
    kind: str  # the library class whose behaviour it has, or ""
    attribute: Callable[[str], Any]


def pipeline_of(model: Any) -> InputPipeline:
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None:
        return _guess_from_inputs(model)
    pipeline = InputPipeline(seen=True)
    layers = list(_layers(env))
    for layer in reversed(layers):
        if layer.kind not in _HARMLESS:
            _add_layer(pipeline, layer)
    if not any(layer.kind == "VecNormalize" for layer in layers):
        pipeline.unknown += lost_normaliser(model)
    return pipeline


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
        pipeline.unknown.append(layer.name)


def _layers(env: Any) -> Iterator[_Layer]:
    """From the outside in. Of many environments, the first stands for all."""
    while env is not None:
        yield _Layer(type(env).__name__, _kind(type(env)), partial(getattr, env))
        if _own(env, "remotes") or _own(env, "parent_pipes"):
            yield from _remote_layers(env)
        env = _own(env, "venv") or _own(env, "env") or (_own(env, "envs") or [None])[0]


def _own(env: Any, name: str) -> Any:
    """Wrappers forward `getattr`, and `vars` would slow every later step of the environment."""
    try:
        return object.__getattribute__(env, name)
    except AttributeError:
        return None


def _kind(wrapper: type) -> str:
    """The class that last defined how it steps; a user's subclass may change only rewards."""
    for owner in wrapper.__mro__:
        if owner.__module__.startswith(_LIBRARIES):
            return owner.__name__
        if _ALTERING_METHODS & vars(owner).keys():
            break
    return ""


def _remote_layers(envs: Any) -> Iterator[_Layer]:
    if envs.closed:
        yield _Layer(f"a closed {type(envs).__name__}", "", str)
        return
    call = envs.env_method if hasattr(envs, "env_method") else envs.call
    for name in re.findall(r"<(\w+)", call("__str__")[0]):
        yield _Layer(name, name, lambda key: envs.get_attr(key)[0])
        if name in ("PreemptionEnv", "MultiSourceEnv", "ModelEnv", "BlindEnv"):
            return


def lost_normaliser(model: Any) -> list[str]:
    """Names the `VecNormalize` that changed a model's last input, if one did."""
    # Only on-policy models keep this trace of a normaliser; DQN sets the attribute regardless.
    original = getattr(model, "_last_original_obs", None)
    if original is None or not hasattr(model, "rollout_buffer"):
        return []
    lost = "a VecNormalize that it no longer has (load it with env=VecNormalize.load(...))"
    return [] if np.array_equal(original, model._last_obs) else [lost]


def _guess_from_inputs(model: Any) -> InputPipeline:
    """A loaded model has no environment, but its input space and its last input tell a little."""
    pipeline, space = InputPipeline(), getattr(model, "observation_space", None)
    if not isinstance(space, gym.spaces.Box):
        return pipeline
    last = getattr(model, "_last_obs", None)
    frames = int((space.high == AGE_LIMIT).sum())
    bare = space.high.size == 4 * frames
    frames //= max(int(getattr(getattr(model, "action_space", None), "n", 2)) - 1, 1)  # sources
    if lost := lost_normaliser(model):
        pipeline.unknown += lost
    elif not bare:
        pipeline.unknown.append(f"something that made its inputs {space}")
    elif last is not None and ((last < 0) | (last != np.floor(last))).any():
        pipeline.unknown.append("something that changed its inputs, such as VecNormalize")
    if bare and frames > 1:
        # VecFrameStack repeats each bound in turn, and pads with zeros. Gymnasium's wrapper
        # repeats the whole observation's bounds, and pads with the first frame.
        from_sb3 = space.high.flat[1] == AGE_LIMIT
        pipeline.stages.append(Frames(frames, from_sb3, len(space.shape) == 1))
    return pipeline
