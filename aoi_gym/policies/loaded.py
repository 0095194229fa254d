"""A loaded model has no environment, but its input space and its last input tell a little."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies import features
from aoi_gym.policies.actors import has_stock_predict
from aoi_gym.policies.training_env import LOST_NORMALISER, Frames, InputPipeline, takes_masks
from aoi_gym.support.arrays import Array


def guessed_pipeline(
    model: Any,
    bare: gym.spaces.Box | None = None,
    *,
    max_size: int | None = None,
    knows_inputs: bool = False,
) -> InputPipeline:
    """
    Args:
        model: One that carries no environment.
        bare: The environment's own observation space, if it is known.
        max_size: That of the link, for `ScaledObservation`'s inputs.
        knows_inputs: The user has said how its inputs are made.
    """
    pipeline, space = InputPipeline(), getattr(model, "observation_space", None)
    if has_stock_predict(model) and takes_masks(model):
        pipeline.unknown_masks = "carries no environment that would show which (load it with env=)"
    if knows_inputs or not isinstance(space, gym.spaces.Box):
        return pipeline

    restored: Callable[[Array], Array] = np.round  # gives back any input that it can have had
    if features.is_scaled(space):
        if max_size is None:
            raise ValueError(
                "this model takes ScaledObservation's inputs but carries no environment; load it "
                "with env=..., or pass aoi_gym.wrappers.BarePolicy(model, link)"
            )
        pipeline.stages = [partial(features.scale, max_size=max_size)]
        restored = lambda inputs: features.scale(features.unscale(inputs, max_size), max_size)  # noqa: E731
    elif space == features.scaled_fields_space((*space.shape[:-1], space.shape[-1] // 3)):
        pipeline.stages = [features.scale_fields]
        restored = lambda inputs: features.scale_fields(features.unscale_fields(inputs))  # noqa: E731
    elif space == bare and (space.low == 0).all() and len(set(space.high.flat)) == 1:
        restored = np.asarray  # a path's observations are not whole numbers
    elif space != bare and not _is_of_a_model(space):
        _guess_frames(pipeline, model, space)

    if (last := getattr(model, "_last_obs", None)) is not None and not pipeline.unknown_inputs:
        possible = restored(last).clip(space.low, space.high)
        if not np.allclose(possible, last, rtol=0, atol=1e-4):
            pipeline.unknown_inputs = [f"{LOST_NORMALISER}, or another wrapper"]
    return pipeline


def _is_of_a_model(space: gym.spaces.Box) -> bool:
    return bool(((space.low == -AGE_LIMIT) & (space.high == AGE_LIMIT)).all())


def _guess_frames(pipeline: InputPipeline, model: Any, space: gym.spaces.Box) -> None:
    """Of a link's observations, in which only the age has the bound `AGE_LIMIT`."""
    ages = int((space.high == AGE_LIMIT).sum())
    if space.high.size != 4 * ages:
        pipeline.unknown_inputs.append(f"something that made its inputs {space}")
        return
    sources = max(int(getattr(getattr(model, "action_space", None), "n", 2)) - 1, 1)
    if (frames := ages // sources) > 1:
        # VecFrameStack repeats each bound in turn, and pads with zeros. Gymnasium's wrapper
        # repeats the whole observation's bounds, and pads with the first frame.
        from_sb3 = space.high.flat[1] == AGE_LIMIT
        pipeline.stages.append(Frames(frames, from_sb3, from_sb3 or len(space.shape) == 1))
