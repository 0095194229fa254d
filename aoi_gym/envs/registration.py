"""The environment ids, and how their keywords become a link and spaces."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT, Link, link_over, require_link

EPISODE_SLOTS = 1000
_DEFAULTS: dict[str, dict[str, Any]] = {
    "AoIPreempt-v0": {"p": 0.07, "sizes": 10},
    "AoIPreemptMixed-v0": {"p": 0.14, "sizes": [5, 8]},
}


def register_environments() -> None:
    for name, defaults in _DEFAULTS.items():
        gym.register(
            name,
            entry_point="aoi_gym.envs.scalar:PreemptionEnv",
            vector_entry_point="aoi_gym.envs.vector:PreemptionVectorEnv",
            max_episode_steps=EPISODE_SLOTS,
            kwargs={"defaults": defaults},
            # The environment checks its own order and input; these wrappers would only slow it.
            order_enforce=False,
            disable_env_checker=True,
        )


def choose_link(link: Link | None, defaults: dict[str, Any] | None, given: dict[str, Any]) -> Link:
    """The link that an environment's arguments mean: `link`, or Link's keywords over defaults."""
    if link is not None:
        if given:
            raise ValueError(f"give link or its keywords, not both: got {link} and {given}")
        return require_link(link)
    return link_over(defaults or {}, given)


def observation_space(max_size: int) -> gym.spaces.Box:
    high = np.array([AGE_LIMIT, max_size, max_size, max_size], np.float32)
    return gym.spaces.Box(np.zeros(4, np.float32), high, dtype=np.float32)


def bad_action(action: Any) -> ValueError:
    return ValueError(f"an action is 0 (skip) or 1 (switch), got {action!r}")
