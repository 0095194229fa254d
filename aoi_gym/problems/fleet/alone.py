"""The exact costs of the two rules that look at no state. Under them each member is by itself."""

import math
from collections import namedtuple
from typing import Any, cast

from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.draws import Draw
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.yardstick import settled_under
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.policies import ConstantAction
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.scores import Estimate


class _TakingTurns(Model):
    """A member with one more field: its place in the queue for the channels."""

    actions = ("in_turn",)

    def __init__(self, fleet: Fleet, member: int) -> None:
        self._slot = Slot(fleet.members[member])
        self._count, self._channels = len(fleet), fleet.channels
        fields = (*self._slot.fields, "place")
        state_type = cast(Any, namedtuple("State", fields, rename=True))
        self._start = state_type(*self._slot.start, member)

    @property
    def start(self) -> Any:
        return self._start

    @property
    def unbounded(self) -> tuple[str, ...]:
        return tuple(self._slot.model.unbounded)

    def step(self, state: Any, action: int, draw: Draw) -> Any:
        following = self._slot.model.step(*self._own(state), draw)
        return state._make((*following, (state[-1] - self._channels) % self._count))

    def cost(self, state: Any, action: int) -> float:
        return self._slot.cost_and_usage(*self._own(state))[0]

    def _own(self, state: Any) -> tuple[Any, int]:
        own = self._slot.state_type._make(state[:-1])
        return own, self._slot.played(own, int(state[-1] < self._channels))


def costs_in_turn(fleet: Fleet, tolerance: float) -> list[Estimate]:
    spaces = (StateSpace(_TakingTurns(fleet, member)) for member in range(len(fleet)))
    return [settled_under(ConstantAction(0, 1), space, tolerance).means[0] for space in spaces]


def costs_at_random(fleet: Fleet, tolerance: float) -> list[Estimate]:
    share = min(fleet.channels / len(fleet), 1)
    costs = {
        model: settled_under(
            lambda _: {0: 1 - share, 1: share}, StateSpace(model), tolerance
        ).means[0]
        for model in set(fleet.members)
    }
    return [costs[model] for model in fleet.members]


def weighted(costs: list[Estimate], fleet: Fleet) -> Estimate:
    pairs = list(zip(costs, fleet.weights, strict=True))
    return Estimate(*(math.fsum(weight * own[part] for own, weight in pairs) for part in range(2)))
