"""A plan from what followed each action, for a problem whose cost the observation does not show.

Rules then mislead: to a blind sender, sending seems to change nothing. So each action is judged by
the costs that came after it, and its chance moves by how sure that is (after Jaakkola, Singh and
Jordan, NeurIPS 1994).
"""

import numpy as np
from scipy.signal import lfilter

from agents.rules.costs import Cost, costs_of
from agents.rules.experience import Slots
from agents.rules.planning import Plan
from aoi_gym.problems.model.policies import NO_LIMIT
from aoi_gym.support.arrays import Array
from aoi_gym.support.row_index import RowIndex

_LARGE_ERROR, _LASTING = 0.1, 0.5  # relative to the cost; and a correlation
_MEMORY = 0.95  # of the sum of later costs, in each slot
_SURE = 2.5  # standard errors
_LEAST_TRIES = 10


def is_cost_hidden(cost: Cost, slots: Slots, copies: int) -> bool:
    """Whether what the rules miss of it is large, and lasts from one slot to the next."""
    errors = slots.costs - costs_of(cost, np.column_stack((slots.states, slots.actions)).T)
    size = np.mean(errors**2)
    is_large = size > (_LARGE_ERROR * np.abs(slots.costs).mean()) ** 2
    return bool(is_large and errors[copies:] @ errors[:-copies] > _LASTING * size * len(errors))


def plan_by_returns(slots: Slots, copies: int, earlier: Plan | None) -> Plan:
    """`slots` are the latest, in order. The losses are standard errors, added to the `earlier`."""
    actions, costs = slots.masks.shape[1], slots.costs.reshape(-1, copies)
    later = lfilter([1], [1, -_MEMORY], costs[::-1] - costs.mean(), axis=0)[::-1].ravel()
    before = np.concatenate((costs[:1], costs[:-1])).ravel() - costs.mean()
    later = later - before * (before @ later) / (before @ before + 1e-300)  # no action changed that

    index = RowIndex.of(slots.states[:0] if earlier is None else earlier.states)
    known, numbers = index.count, index.add(slots.states)
    cells, shape = numbers * actions + slots.actions, (index.count, actions)
    tries, sums, squares = (
        np.bincount(cells, later**power, index.count * actions).reshape(shape) for power in range(3)
    )
    means, visits = sums / tries.clip(1), tries.sum(axis=1, keepdims=True)
    variance = (squares - sums * means).sum(axis=1, keepdims=True) / visits.clip(1)
    is_tried = tries >= _LEAST_TRIES
    best = np.where(is_tried, means, np.inf).argmin(axis=1)[:, None]
    gaps = means - np.take_along_axis(means, best, axis=1)
    pairs = 1 / tries.clip(1) + 1 / np.take_along_axis(tries, best, axis=1).clip(1)
    losses = np.where(is_tried, gaps / np.sqrt(variance * pairs + 1e-300), 0.0)
    losses[:known] += 0 if earlier is None else earlier.losses / 2
    forbidden, action = np.nonzero(~slots.masks)
    losses[numbers[forbidden], action] = np.inf
    limits = np.full(slots.states.shape[1], NO_LIMIT)
    return Plan(
        states=index.rows[: index.count].copy(),
        losses=(losses - losses.min(axis=1, keepdims=True)).astype(np.float32),
        shares=visits[:, 0] / visits.sum(),
        limits=limits,
        reaches=limits,
        spread=np.zeros(1),
    )


def chances_by_returns(plan: Plan, least: float) -> Array:
    """Every allowed action keeps a weight of at least `least`, so that it never stops for good."""
    weights = np.maximum(np.exp(-((2 * plan.losses / _SURE) ** 2)), least) * (plan.losses < np.inf)
    return weights / weights.sum(axis=1, keepdims=True)
