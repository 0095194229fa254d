"""What callers give an environment: its link, reset options and actions."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT, LINK_KEYS, Link, link_over, require_link
from aoi_gym.policies.layout import Layout
from aoi_gym.support.checks import one_of, whole_number


class UnknownKeyword(TypeError, ValueError):
    """TorchRL probes for Python's own TypeError, and programs catch this package's ValueError."""


def choose_link(link: Any, defaults: dict[str, Any] | None, given: dict[str, Any]) -> Link:
    """The link that an environment's arguments mean: `link`, or Link's keywords over defaults."""
    for key in given:
        try:
            one_of("link key", key, LINK_KEYS)
        except ValueError as error:
            raise UnknownKeyword(f"got an unexpected keyword argument {key!r} ({error})") from None
    if link is None:
        return link_over(defaults or {}, given)
    if given:
        raise ValueError(f"give link or its keywords, not both: got {link} and {given}")
    return Link.from_dict(link) if isinstance(link, Mapping) else require_link(link)


def observation_space(link: Link) -> gym.spaces.Box:
    size = 2 * link.max_size - 1 if link.buffer else link.max_size
    high = np.array([AGE_LIMIT, link.max_size, size, link.max_size], np.float32)
    return gym.spaces.Box(np.zeros(4, np.float32), high, dtype=np.float32)


def fitting_link(link: Any, space: Any) -> Link:
    if (observation_space(require_link(link)).high > space.high).any():
        raise ValueError(
            f"the link {link} does not fit this environment's observation space, whose arrival "
            f"ends at {space.high[3]:.0f} and size at {space.high[2]:.0f}; "
            "make the environment with the largest link, then set others"
        )
    return link


def start_state(
    options: Mapping[str, Any] | None, link: Link, also: tuple[str, ...] = ()
) -> tuple[int, ...] | None:
    """`options["state"]`, checked: (age, remaining, size), with or without the arrival."""
    if not options:
        return None
    if unknown := [key for key in options if key not in ("state", *also)]:
        warnings.warn(
            f"reset ignores the options {unknown}; it knows {['state', *also]}", stacklevel=3
        )
    if (given := options.get("state")) is None:
        return None
    if np.shape(given) not in ((3,), (4,)):
        raise ValueError(
            f"a start state is (age, remaining, size, arrival), or the first three; got {given!r}"
        )
    state = tuple(
        whole_number(f"the start state's {name}", value, least=int(name == "age"))
        for name, value in zip(
            ("age", "remaining", "size", "arrival"), np.asarray(given).tolist(), strict=False
        )
    )
    age, remaining, size, *arrival = state
    layout = Layout.of(link)
    if age > AGE_LIMIT or not layout.shows(remaining, size) or {*arrival} - {0, *layout.arrivals}:
        raise ValueError(
            f"the link {link} has no state {state}: size and arrival must be 0 or ones that "
            "it shows, remaining below size (both 0 when idle), and the age at most 2**24"
        )
    return state


def as_switch(action: Any) -> bool:
    """One action in any form: `predict` gives 0-d arrays, and torch policies tensors."""
    if hasattr(action, "reshape"):
        values = action.reshape(-1).tolist()
        if values in ([0], [1]):
            return bool(values[0])
    elif isinstance(action, int | float) and action in (0, 1):
        return bool(action)
    raise bad_action(action) from None


def bad_action(action: Any) -> ValueError:
    return ValueError(f"an action is 0 (skip) or 1 (switch), got {action!r}")
