"""A user's policy, asked about a fleet. Its chances are [observation, member, action]."""

import warnings
from typing import Any

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.interface import Interface
from aoi_gym.problems.fleet.batch import FleetBatch
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.spaces import action_meanings, as_observations
from aoi_gym.problems.model.speed.many_slots import ManySlots
from aoi_gym.support.arrays import Array


class _FleetInterface(Interface):
    def __init__(self, fleet: Fleet) -> None:
        self._fleet, slot = fleet, Slot(fleet.members[0])
        super().__init__(len(slot.actions), action_meanings(slot), FleetBatch(fleet, 1).spaces()[0])
        self.action_shape = (len(fleet),)

    def observed(self, states: Array) -> Array:
        return as_observations(states)

    def masks(self, observations: Array) -> Array:
        by_member = zip(
            self._fleet.members, observations.astype(np.int64).swapaxes(0, 1), strict=True
        )
        return np.hstack([ManySlots(Slot(model)).allowed(states) for model, states in by_member])

    def warn_if_made_elsewhere(self, policy: Any) -> None:
        if (made_for := getattr(policy, "link", None)) not in (None, self._fleet):
            if not isinstance(made_for, Fleet) or len(made_for) != len(self._fleet):
                raise ValueError(f"this was made for {made_for}, and cannot act on {self._fleet}")
            warnings.warn(
                f"this was made for {made_for}, and is used on {self._fleet}", stacklevel=3
            )


def fleet_asker(policy: PolicyLike, fleet: Fleet, deterministic: bool = True) -> Asker:
    return Asker(policy, _FleetInterface(fleet), deterministic)


def actor_of(asker: Asker) -> Any:
    """What has the `predict` that answers."""
    return getattr(asker.acting, "model", None) or asker.acting
