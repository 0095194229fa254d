"""The optimum of a model at given caps.

Sweeps settle most models. Those that mix slowly, are periodic, or have recurrent classes with
different costs go on to Howard's multichain policy iteration (Puterman, Markov Decision Processes,
section 9.2), in which the gain g and the values h solve

    g = P g,    g + h = cost + P h,

and an action is better if it has a lower P g, or the same and a lower cost + P h.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.problems.model.exact.sweeps import sweep_to
from aoi_gym.problems.model.exact.tables import ModelChain, ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError
from aoi_gym.support.progress import SlowWork
from aoi_gym.support.sparse_chain import gain_and_values

_MOST_POLICIES = 500
_NOISE = 1e-13  # relative to the values: less than this is no improvement
_TIE = 1e-12
_YOUNGEST = 10  # states, whose costs give a scale if the average is near 0
_WIDEST = 1e-6  # bounds, relative to the costs


@dataclass(frozen=True)
class ModelOptimum:
    """
    Attributes:
        action_values: [state, action]: cost + P h. Infinite where an action leads to a worse gain.
        bounds: On the least average cost from the start, at these caps.
    """

    tables: ModelTables
    action_values: Array
    bounds: tuple[float, float]

    @cached_property
    def losses(self) -> Array:
        """[state, action]: what each use of the action costs beyond the optimum, once."""
        return self.action_values - self.action_values.min(axis=1, keepdims=True)

    @cached_property
    def is_best(self) -> Array:
        least = self.action_values.min(axis=1, keepdims=True)
        return self.losses <= _TIE * (np.abs(least) + abs(self.bounds[1]))

    @cached_property
    def chain(self) -> ModelChain:
        """Of equally good actions it takes the first with the least usage."""
        allowed = True if self.tables.allowed is None else self.tables.allowed
        actions = np.where(self.is_best & allowed, self.tables.usage, np.inf).argmin(axis=1)
        return ModelChain(self.tables, self.tables.certain(actions))


def optimum_at(tables: ModelTables, tolerance: float, costs: Array | None = None) -> ModelOptimum:
    """`costs` stand in for the tables' own."""
    costs = tables.costs if costs is None else costs
    swept = sweep_to(tables, costs, tolerance)
    if swept.bounds is not None:
        return ModelOptimum(tables, swept.action_values, swept.bounds)
    return _policy_iteration(tables, costs, swept.actions.astype(np.int64))


def _policy_iteration(tables: ModelTables, costs: Array, actions: Array) -> ModelOptimum:
    moves, every = tables.moves, np.arange(len(costs))
    progress, tried = SlowWork(f"solving {len(costs):,} states"), set()

    def expected(by_state: Array) -> Array:
        return (moves @ by_state).reshape(costs.shape)

    for number in range(_MOST_POLICIES):
        progress.tell(f"policy {number + 1}")
        own_costs = costs[every, actions]
        gain, values = gain_and_values(moves[every * costs.shape[1] + actions], own_costs)
        action_values = costs + expected(values)
        residual = np.abs(action_values[every, actions] - values - gain).max()
        if np.ptp(gain) > 0:
            next_gain = expected(gain)
            least_gain = next_gain.min(axis=1, keepdims=True)
            is_worse = next_gain > least_gain + _TIE * np.abs(gain).max()
            action_values[is_worse] = np.inf
        best = action_values.argmin(axis=1)
        saving = action_values[every, actions] - action_values[every, best]
        improves = saving > _NOISE * (np.abs(values) + np.abs(own_costs) + np.abs(gain))
        tried.add(hash(actions.tobytes()))
        actions = np.where(improves, best, actions)
        if hash(actions.tobytes()) in tried:  # nothing improves, or only rounding does
            cost, error = gain[tables.start], residual + _NOISE * np.abs(gain).max()
            usual_cost = max(abs(cost), np.abs(own_costs[:_YOUNGEST]).mean())
            if not error + saving.max() <= _WIDEST * usual_cost + _TIE:
                break
            bounds = (float(cost - error - saving.max()), float(cost + error))
            return ModelOptimum(tables, action_values, bounds)
    raise ConvergenceError(
        f"policy iteration on {len(costs):,} states did not settle; look for chances below about "
        "1e-9 or costs of very different sizes, and make them less extreme"
    )
