"""Copies of a fleet that step together. All their members are copies of one model."""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.actors import as_actions
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.batch import ModelBatch
from aoi_gym.problems.model.draws import Draw
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.spaces import action_meanings, as_observations
from aoi_gym.problems.model.stored import require_code
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

MAX_MEMBERS_IN_ALL = 2**22


class AnyMember(Model):
    """The first field of its state says which of the `models` it plays."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models, slots = models, [Slot(require_code(model)) for model in models]
        self._types, self._actions = [slot.state_type for slot in slots], slots[0].actions
        self._prices = [model.usage_price for model in models]
        self._forbids = [slot.has_allowed for slot in slots]
        self.starts = np.array([(kind, *slot.start) for kind, slot in enumerate(slots)], np.int64)
        self._start = namedtuple("Member", ("kind", *slots[0].fields), rename=True)(*self.starts[0])
        self.one_state_at_a_time = any(model.one_state_at_a_time for model in models)
        if not any(self._forbids):
            self.allowed = None  # type: ignore[assignment]  # so that it is never asked

    @property
    def start(self) -> Any:
        return self._start

    @property
    def actions(self) -> tuple[str, ...]:
        return self._actions

    def step(self, state: Any, action: int, draw: Draw) -> Any:
        kind = state[0]
        return state._make((kind, *self._models[kind].step(self._own(state), action, draw)))

    def cost(self, state: Any, action: int) -> float:
        model, price, own = self._models[state[0]], self._prices[state[0]], self._own(state)
        return model.cost(own, action) + (price and price * model.usage(own, action))

    def allowed(self, state: Any, action: int) -> bool:
        kind = state[0]
        return not self._forbids[kind] or self._models[kind].allowed(self._own(state), action)

    def _own(self, state: Any) -> Any:
        return self._types[state[0]]._make(state[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        return AnyMember, (self._models,)


class FleetBatch:
    """`group_of` numbers the members from 0. Those with one number must have one model.

    Attributes:
        members: Those of all the copies, one copy after another.
    """

    def __init__(self, fleet: Fleet, count: int, group_of: Any = None) -> None:
        if count * len(fleet) > MAX_MEMBERS_IN_ALL:
            raise LimitError(
                f"num_envs times the members may be at most {MAX_MEMBERS_IN_ALL:,}, got "
                f"{count * len(fleet):,}; make fewer"
            )
        self.all, self.fleet = np.ones(count, bool), fleet
        self.members = ModelBatch(self._take(fleet, group_of), count * len(fleet))
        self.restart(self.all)

    def use(self, fleet: Fleet) -> None:
        self.members.use(self._take(fleet, None))

    def _take(self, fleet: Fleet, group_of: Any) -> AnyMember:
        group_of = np.array(fleet.groups()[1] if group_of is None else group_of)
        firsts = np.unique(group_of, return_index=True)[1]
        model = AnyMember([fleet.members[first] for first in firsts])
        self.fleet, self.weights, self._starts = (
            fleet,
            np.array(fleet.weights),
            model.starts[group_of],
        )
        self._slot = Slot(fleet.members[0])
        return model

    @property
    def states(self) -> Array:
        """[copy, member, field]."""
        return self.members.states.reshape(len(self.all), len(self.fleet), -1)[..., 1:]

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.MultiDiscrete]:
        count, slot = len(self.fleet), self._slot
        observations = gym.spaces.Box(-AGE_LIMIT, AGE_LIMIT, (count, len(slot.fields)), np.float32)
        return observations, gym.spaces.MultiDiscrete([len(slot.actions)] * count)

    def seed(self, env: int, rng: np.random.Generator) -> None:
        for member in range(env * len(self.fleet), (env + 1) * len(self.fleet)):
            self.members.seed(member, rng)

    reseed = seed

    def restart(self, chosen: Array) -> None:
        self.members.states.reshape(len(self.all), len(self.fleet), -1)[chosen] = self._starts

    def step(self, actions: Any, chosen: Array) -> tuple[Array, dict[str, Array]]:
        slot, count = self._slot, len(self.fleet)
        asked = as_actions(actions, len(self.all) * count, len(slot.actions), action_meanings(slot))
        played = within_channels(asked.reshape(-1, count), self.fleet.channels) * chosen[:, None]
        costs = self.members.step(played.ravel(), np.repeat(chosen, count))[0].reshape(-1, count)
        return (costs * self.weights).sum(axis=1), {"actions": played}

    def observations(self) -> Array:
        return as_observations(self.states)

    def info(self) -> dict[str, Array]:
        return {"actions": np.zeros((len(self.all), len(self.fleet)), np.int64)}

    def masks(self) -> Array:
        return self.members.masks().reshape(len(self.all), -1)

    def saved(self) -> Array:
        return self.members.saved().reshape(len(self.all), -1)

    def restore(self, saved: Array) -> None:
        self.members.restore(saved.reshape(len(self.members.all), -1))


def within_channels(actions: Array, channels: int) -> Array:
    """Of [copy, member]. If too many act, the first do."""
    return actions * ((actions != 0).cumsum(axis=1) <= channels)
