"""What Gymnasium asks of every native vector environment, whatever it simulates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of, whole_number


def checked_mode(mode: AutoresetMode | str) -> AutoresetMode:
    if not isinstance(mode, AutoresetMode):
        one_of("autoreset_mode", mode, [known.value for known in AutoresetMode])
    return AutoresetMode(mode)


def episode_limit(max_episode_steps: int | None) -> int:
    endless = max_episode_steps is None or max_episode_steps == -1
    return 2**62 if endless else whole_number("max_episode_steps", max_episode_steps)


def spread_seed(seed: Any, chosen: Array, count: int) -> tuple[int | None, Iterable[int | None]]:
    """The vector environment's own seed, and one for each environment, if there are any."""
    first = int(seed) if isinstance(seed, int | np.integer) else None
    seeds = seed if first is None else range(first, first + count)
    if chosen.shape != (count,) or (seeds is not None and len(seeds) != count):
        raise ValueError(f"need {count} seeds or reset flags, got {seeds} and {chosen}")
    return first, () if seeds is None else seeds


def with_masks(info: dict[str, Array], present: Array) -> dict[str, Array]:
    """Gymnasium's form of an info that only some environments have."""
    values = {key: (value.T * present).T for key, value in info.items()}
    return values | {f"_{key}": present.copy() for key in info}


def final_info(observations: Array, info: dict[str, Array], ended: Array) -> dict[str, Any]:
    """The keys that tell of an episode's last step, when the reset comes in that same step."""
    last = np.full(len(ended), None, object)
    for env in np.flatnonzero(ended):
        last[env] = observations[env].copy()
    values = {key: value for key, value in info.items() if not key.startswith("_")}
    final = {"final_obs": last, "final_info": with_masks(values, ended)}
    return final | {f"_{key}": ended.copy() for key in final}


def action_masks_of(envs: Any) -> Array:
    """From the outermost layer that has them; or from each copy, if those are separate."""
    while not hasattr(envs, "action_masks") and isinstance(envs, VectorWrapper):
        envs = envs.env
    if hasattr(envs, "action_masks"):
        return envs.action_masks()
    return np.array(envs.call("action_masks"))
