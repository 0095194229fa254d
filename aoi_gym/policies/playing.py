"""A user's policy as it plays many copies of a problem, slot by slot."""

from collections.abc import Callable

import numpy as np

from aoi_gym.policies.action_asker import ActionAsker
from aoi_gym.policies.base import HasMemory, PolicyLike
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.switch_asker import SwitchAsker, checked, checked_policy
from aoi_gym.support.arrays import Array

Playing = Callable[[Array], Array]  # from each copy's observation to [copy, action]: the chances
_CHECKED_SLOTS = 20  # and one in as many after those


def playing_among_many(asker: ActionAsker, in_order: bool) -> Playing:
    """Unless it carries its memory in `predict`'s state, it is checked to have none."""
    slots = 0

    def play(observations: Array) -> Array:
        nonlocal slots
        slots += 1
        is_checked = slots > 1 and (slots < _CHECKED_SLOTS or slots % _CHECKED_SLOTS == 0)
        if is_checked and not in_order and asker.memory is None:
            return asker.repeatable_chances((observations,))
        return asker.chances((observations,))

    return play


def playing_one_source(policy: PolicyLike, deterministic: bool, in_order: bool) -> Playing:
    """A model with memory sees every slot. Any other policy sees those with an arrival."""
    policy = checked_policy(policy, deterministic)
    episodes = policy.episodes() if isinstance(policy, ModelPolicy) and in_order else None
    asker = SwitchAsker(policy, in_order=in_order or getattr(policy, "has_memory", False))
    if isinstance(policy, ModelPolicy) and episodes is None and _has_memory(policy):
        episodes = policy.episodes()

    def play(observations: Array) -> Array:
        states = tuple(observations.astype(np.int64).T)
        chances = np.zeros((len(observations), 2))
        if episodes is not None:
            chances[:, 1] = checked(episodes(observations), states)
        else:
            arrived = np.flatnonzero(states[3])
            chances[arrived, 1] = asker(*(column[arrived] for column in states))
        chances[:, 0] = 1 - chances[:, 1]
        return chances

    return play


def _has_memory(policy: ModelPolicy) -> bool:
    """A model may show that only by returning a state."""
    try:
        policy.switch_probability(*np.array([[1], [0], [0], [0]]))
    except HasMemory:
        return True
    return False
