"""Sums of costs at given caps.

With slots, by backward induction: Q(t) = cost + discount P V(t + 1), from V = 0 after the last.

With a discount alone, by the solver of average costs. Let the chain go back to a reset with the
chance 1 - discount in each slot. Its long-run shares are then the discounted shares of the slots,
and its relative values differ from the discounted values by a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, kron

from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.model.exact.iteration import ModelOptimum, optimum_at
from aoi_gym.problems.model.exact.tables import ModelChain, ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.progress import SlowWork

Plan = Callable[[int], Array]  # from a slot's number to [state, action]: the chances

PRECISION = 1e-12
_TIE = 1e-12
_MOST_DECISIONS, _MOST_STEPS = 2 * 10**9, 10**11  # slots times states, and slots times moves


@dataclass(frozen=True)
class WeightedChain(ModelChain):
    """Its shares and chances are means over the slots of a sum, each weighted by its discount."""

    weights: Array

    @property
    def shares(self) -> Array:
        return self.weights

    def held_at_cap(self, field: int) -> Array:
        return np.zeros(len(self.weights), bool)  # nothing is for good


class Values(NamedTuple):
    by_state: Array
    by_action: Array


def best_actions(tables: ModelTables, action_values: Array) -> Array:
    """[state, action]: flags them, among those that are allowed."""
    least = action_values.min(axis=1, keepdims=True)
    is_best = action_values <= least + _TIE * np.abs(least)
    return is_best if tables.allowed is None else is_best & tables.allowed


def backward(
    tables: ModelTables, criterion: Criterion, plan: Plan | None, chosen: Array | None = None
) -> Values:
    """Those of the first slot. With no `plan` they are the optimum's, which fills `chosen`."""
    slots, progress = _checked_slots(tables, criterion), SlowWork("going back through the slots")
    by_state, costs = np.zeros(len(tables.states)), tables.costs
    for slot in reversed(range(slots)):
        progress.tell(f"{slot:,} left")
        by_action = costs + criterion.discount * (tables.moves @ by_state).reshape(costs.shape)
        by_state = by_action.min(axis=1) if plan is None else (plan(slot) * by_action).sum(axis=1)
        if chosen is not None:
            chosen[slot] = best_actions(tables, by_action).argmax(axis=1)
    return Values(by_state, by_action)


def best_by_slot(tables: ModelTables, criterion: Criterion) -> Array:
    """[slot, state]: the first best action."""
    shape = (_checked_slots(tables, criterion), len(tables.states))
    chosen = np.empty(shape, np.min_scalar_type(tables.costs.shape[1]))
    backward(tables, criterion, None, chosen)
    return chosen


def weighted_chain(
    tables: ModelTables, initial: Array, criterion: Criterion, plan: Plan
) -> WeightedChain:
    first = plan(0)
    if criterion.slots is None:
        chain = ModelChain(_restarting(tables, initial, criterion.discount), first)
        return WeightedChain(tables, first, chain.shares)
    slots, progress = _checked_slots(tables, criterion), SlowWork("going through the slots")
    present, uses, onward = initial, np.zeros(first.shape), tables.moves.T
    for slot in range(slots):
        progress.tell(f"{slot:,} of {slots:,}")
        now = present[:, None] * plan(slot)
        uses += now
        present = criterion.discount * (onward @ now.ravel())
    visits = uses.sum(axis=1, keepdims=True)
    chances = np.divide(uses, visits, first.copy(), where=visits > 0)
    return WeightedChain(tables, chances, visits[:, 0] / criterion.weight)


def discounted_optimum(tables: ModelTables, initial: Array, discount: float) -> ModelOptimum:
    return optimum_at(_restarting(tables, initial, discount), PRECISION)


def values_at(
    tables: ModelTables, initial: Array, criterion: Criterion, plan: Plan | None
) -> Values:
    """Of the `plan`, or of the optimum. Relative values have a long-run mean of 0."""
    if criterion.slots is not None:
        return backward(tables, criterion, plan)
    discount, costs = criterion.discount, tables.costs
    chosen = tables if plan is None else _with_one_action(ModelChain(tables, plan(0)))
    best = optimum_at(_restarting(chosen, initial, discount), PRECISION)
    # An action's value there is cost + P h, which for the best is h + gain.
    with_gain, taken = best.action_values.min(axis=1), best.chain
    gain = (taken.chances * chosen.costs).sum(axis=1) + taken.matrix() @ with_gain - with_gain
    by_state = with_gain - gain

    def expected(next_values: Array) -> Array:
        return (tables.moves @ next_values).reshape(costs.shape)

    if discount < 1:
        by_state += taken.average_cost / (1 - discount) - initial @ by_state
        return Values(by_state, costs + discount * expected(by_state))
    by_state -= taken.shares @ by_state
    by_action = costs - gain[:, None] + expected(by_state)
    # An action that changes the average cost for good has no finite relative value.
    change = expected(gain) - gain[:, None]
    is_lasting = np.abs(change) > 1e-9 * (np.abs(by_action) + np.abs(gain[:, None]) + np.abs(costs))
    return Values(by_state, np.where(is_lasting, np.copysign(np.inf, change), by_action))


def _with_one_action(chain: ModelChain) -> ModelTables:
    costs = (chain.chances * chain.tables.costs).sum(axis=1, keepdims=True)
    return replace(chain.tables, moves=chain.matrix(), costs=costs, usage=0 * costs, allowed=None)


def _restarting(tables: ModelTables, initial: Array, discount: float) -> ModelTables:
    if discount == 1:
        return tables
    resets = kron(np.ones((tables.moves.shape[0], 1)), csr_array(initial[None]), format="csr")
    return replace(tables, moves=csr_array(discount * tables.moves + (1 - discount) * resets))


def _checked_slots(tables: ModelTables, criterion: Criterion) -> int:
    slots, count = criterion.slots or 0, len(tables.states)
    if slots * count > _MOST_DECISIONS or slots * tables.moves.nnz > _MOST_STEPS:
        raise LimitError(
            f"{slots:,} slots on {count:,} states with {tables.moves.nnz:,} moves are past the "
            f"limit: slots times states may be {_MOST_DECISIONS:.0e}, and slots times moves "
            f"{_MOST_STEPS:.0e}; use fewer slots, or the average cost"
        )
    return slots
