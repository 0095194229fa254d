"""Observations as a network gets them."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.support.arrays import Array

FEATURES = 6
_BOUND = 40.0  # above 2 * log(2^24)
_FIELD_BOUND = 20.0


def as_observations(age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
    """States as a batch of the environment's observations."""
    return np.stack((age, remaining, size, arrival), axis=1).astype(np.float32)


def scale(observations: Array, max_size: float) -> Array:
    """Logarithms of age, size and arrival, the two times left, and their ratio."""
    age, remaining, size, arrival = np.moveaxis(np.asarray(observations, np.float32), -1, 0)
    unit = np.float32(max_size + 1)
    features = (
        2 * np.log((age + 1) / unit) - 1,
        2 * np.log((size + 1) / unit) + 1,
        2 * np.log((arrival + 1) / unit) + 1,
        4 * remaining / unit - 2,
        4 * (arrival - remaining) / unit,
        np.log((arrival + 1) / (remaining + 1)),
    )
    return np.clip(np.stack(features, axis=-1), -_BOUND, _BOUND)


def unscale(inputs: Array, max_size: float) -> Array:
    """The observation that comes nearest to giving these inputs."""
    unit = max_size + 1
    age, size, arrival = np.moveaxis(unit * np.exp((inputs[..., :3] + (1, -1, -1)) / 2) - 1, -1, 0)
    remaining = unit * (inputs[..., 3] + 2) / 4
    return np.stack((age, remaining, size, arrival), axis=-1).round().clip(0)


def scaled_space(bare_shape: Any) -> gym.spaces.Box:
    return gym.spaces.Box(-_BOUND, _BOUND, (*bare_shape[:-1], FEATURES), np.float32)


def is_scaled(space: Any) -> bool:
    return isinstance(space, gym.spaces.Box) and bool(scaled_space(space.shape) == space)


def scale_fields(observations: Array) -> Array:
    """For each field of a model: its signed logarithm, whether it is 0, and a ramp over its small
    values, which logarithms of two fields would not let a network compare by their difference."""
    fields = np.asarray(observations, np.float32)
    logarithm = np.sign(fields) * np.log1p(np.abs(fields))
    features = (logarithm - 1, fields == 0, 4 * np.tanh(fields / 16) - 1)
    return np.concatenate(features, axis=-1, dtype=np.float32)


def unscale_fields(inputs: Array) -> Array:
    """The observation that comes nearest to giving these inputs."""
    logarithm = inputs[..., : inputs.shape[-1] // 3].astype(float) + 1
    return (np.sign(logarithm) * np.expm1(np.abs(logarithm))).round()


def scaled_fields_space(bare_shape: Any) -> gym.spaces.Box:
    return gym.spaces.Box(
        -_FIELD_BOUND, _FIELD_BOUND, (*bare_shape[:-1], 3 * bare_shape[-1]), np.float32
    )
