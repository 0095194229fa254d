"""A user's record of play, checked."""

from typing import Any

import numpy as np

from agents.rules.experience import Slots
from aoi_gym import LimitError
from aoi_gym.support.arrays import Array

_FEWEST_SLOTS, _MOST_ACTIONS = 20, 1000
_LARGEST = 2**53


def as_slots(
    observations: Any, actions: Any, rewards: Any, ends: Any, masks: Any, action_count: int
) -> Slots:
    """Those whose next observation is known. An `action_count` of 0 stands for unknown."""
    seen, taken = _whole("observations", observations), _whole("actions", actions).ravel()
    costs, count = -_finite("rewards", rewards).ravel(), len(taken)
    seen = seen[:, None] if seen.ndim == 1 else seen
    if seen.ndim != 2 or not seen.shape[1]:
        raise ValueError(
            f"observations must be [slot, field], got shape {seen.shape}; put several recordings "
            "one after another, and flag the last slot of each in ends"
        )
    is_last = np.zeros(count, bool) if ends is None else _finite("ends", ends).ravel() != 0
    if len(seen) - count not in (0, 1) or {len(costs), len(is_last)} != {count}:
        raise ValueError(
            f"there are {len(seen):,} observations, {count:,} actions, {len(costs):,} rewards and "
            f"{len(is_last):,} ends; give one of each for every slot"
        )
    rows = np.flatnonzero(~is_last[: max(len(seen) - 1, 0)])
    if len(rows) < _FEWEST_SLOTS:
        raise ValueError(f"there are {len(rows)} whole slots; record at least {_FEWEST_SLOTS}")
    allowed = _masks(masks, taken, action_count)
    return Slots(seen[rows], taken[rows], seen[rows + 1], costs[rows], allowed[rows])


def _masks(masks: Any, taken: Array, action_count: int) -> Array:
    allowed = None if masks is None else np.atleast_2d(_finite("masks", masks) != 0)
    count = action_count or (int(taken.max()) + 1 if allowed is None else allowed.shape[1])
    if count > _MOST_ACTIONS:
        raise LimitError(
            f"there may be {_MOST_ACTIONS:,} actions, got {count:,}; number them from 0"
        )
    if (is_bad := (taken < 0) | (taken >= count)).any():
        raise ValueError(
            f"actions has {taken[is_bad][0]}; give indices from 0 to {max(count - 1, 0)}"
        )
    if allowed is None:
        return np.ones((len(taken), count), bool)
    if allowed.shape != (len(taken), count):
        raise ValueError(f"masks must have the shape {len(taken), count}, got {allowed.shape}")
    if not (was_allowed := allowed[np.arange(len(taken)), taken]).all():
        raise ValueError(
            f"the action of slot {was_allowed.argmin()} is forbidden by its mask; give the actions "
            "that were really played"
        )
    return allowed


def _finite(name: str, given: Any) -> Array:
    try:
        numbers = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not (is_finite := np.isfinite(numbers)).all():
        raise ValueError(f"{name} has {numbers[~is_finite][0]}; leave such slots out, with ends")
    return numbers


def _whole(name: str, given: Any) -> Array:
    numbers = _finite(name, given)
    if (is_bad := (numbers != numbers.round()) | (np.abs(numbers) >= _LARGEST)).any():
        raise ValueError(
            f"{name} has {numbers[is_bad][0]}; give whole numbers below 2**53, from before any "
            "scaling"
        )
    return numbers.astype(np.int64)
