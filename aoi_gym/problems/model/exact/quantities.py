"""What a long-run mean can be asked of. The caps must suit each that is."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import ModelChain, ModelTables
from aoi_gym.problems.model.slot import LARGEST_COST, CostOverflow, State
from aoi_gym.support.arrays import Array


class Quantity(NamedTuple):
    name: str
    at: Callable[[State, int], float]
    table: Callable[[ModelTables], Array]  # by state and action, or by state in one column

    def mean(self, chain: ModelChain) -> float:
        return chain.mean(self.table(chain.tables))

    def scale(self, chain: ModelChain) -> float:
        """What tolerances are relative to."""
        return chain.mean(np.abs(self.table(chain.tables)))


def cost_of(space: StateSpace) -> Quantity:
    return Quantity("cost", lambda *pair: space.slot.cost_and_usage(*pair)[0], attrgetter("costs"))


def usage_of(space: StateSpace) -> Quantity:
    return Quantity("usage", lambda *pair: space.slot.cost_and_usage(*pair)[1], attrgetter("usage"))


def function_of_state(space: StateSpace, function: Callable[[State], float]) -> Quantity:
    known: dict[State, float] = {}

    def at(state: State, action: int = 0) -> float:
        if state not in known:
            try:
                value = float(function(state))
            except OverflowError:
                value = math.inf
            if math.isnan(value):
                raise ValueError(f"the function returned nan in {state}; return a number")
            if abs(value) >= LARGEST_COST:
                raise CostOverflow(
                    f"the function returned {value} in {state}; return less than {LARGEST_COST:g}"
                )
            known[state] = value
        return known[state]

    def table(tables: ModelTables) -> Array:
        return np.array([[at(state)] for state in space.as_states(tables.states)])

    return Quantity("function", at, table)
