"""Relative value iteration that follows a whole run of ageing in one sweep.

The states are swept from the oldest down, and each uses the new values of the older ones:

    h(s) <- min over a of  cost(s, a) - g + sum over t of P(t | s, a) h(t)

An *epoch* lasts until a move leads to an earlier state. If the gain g is off by d, then h(s) drifts
by d times the slots left in its epoch, which gives the next g. The result is certified apart from
all this: for any h, the optimum lies between the least and the greatest of (T h - h)(s).
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.custom.exact.tables import Tables
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined

_ROUNDING = 2e-15  # of the values
_SMALL = 20_000  # states; below this, policy iteration is cheap enough to give up early
_QUICK_SWEEPS = 4  # with the actions held, after each sweep that chooses them
_SURE_TO_STAY = 1 - 1e-9


class Moves(NamedTuple):
    """`Tables.moves`, with unsigned indices, which a kernel need not test for being negative."""

    edges: Array
    targets: Array
    chances: Array
    costs: Array


class Work(NamedTuple):
    """By state."""

    values: Array
    actions: Array
    change: Array  # of the values, in the last sweep
    slots: Array  # left in the epoch
    entries: Array  # the chance that an epoch begins here
    visits: Array


class Swept(NamedTuple):
    """`bounds` is None if the sweeps gave up. The `actions` are then still a good start."""

    values: Array
    actions: Array
    action_values: Array
    bounds: tuple[float, float] | None


def sweep_to(tables: Tables, costs: Array, tolerance: float) -> Swept:
    matrix, count = tables.moves, len(costs)
    edges, targets = (
        indices.astype(np.int32, copy=False).view(np.uint32)
        for indices in (matrix.indptr, matrix.indices)
    )
    moves = Moves(edges, targets, matrix.data, np.ascontiguousarray(costs))
    values, change, slots, entries, visits = np.zeros((5, count))
    work = Work(values, np.zeros(count, np.uint32), change, slots, entries, visits)
    entries[tables.start] = 1.0
    action_values, gain = np.zeros(costs.shape), 0.0
    patience = 4 if count < _SMALL else 30
    best_drift, stalled = np.inf, 0
    while stalled < patience:
        gain, drift, size = _round(moves, work, gain, _QUICK_SWEEPS)
        wanted = tolerance * abs(gain) + _ROUNDING * size
        if drift <= wanted:
            low, high = _certify(moves, work, action_values)
            if high - low <= 2 * wanted and _ROUNDING * size <= 1e3 * tolerance * abs(gain):
                rounding = _ROUNDING * size
                return Swept(values, work.actions, action_values, (low - rounding, high + rounding))
        stalled += 1
        if drift < best_drift / 4:
            best_drift, stalled = drift, 0
    return Swept(values, work.actions, action_values, None)


@in_place
def _round(moves: Moves, work: Work, gain: float, quick_sweeps: int) -> tuple[float, float, float]:
    """Returns the gain, the last sweep's greatest change of a value, and the greatest value."""
    count, action_count = moves.costs.shape
    drift = size = 0.0
    for sweep in range(1 + quick_sweeps):
        for state in range(count - 1, -1, -1):
            if sweep == 0:
                best = np.inf
                for action in range(action_count):
                    value = _value(moves, work.values, state, action, gain)
                    if value < best:
                        best, work.actions[state] = value, action
                work.slots[state] = _slots_left(moves, work, state)
            else:
                best = _value(moves, work.values, state, work.actions[state], gain)
            work.change[state] = best - work.values[state]
            work.values[state] = best
        if sweep == 0:
            _follow_an_epoch(moves, work)
        changed = lasted = 0.0
        for state in range(count):
            changed += work.entries[state] * work.change[state]
            lasted += work.entries[state] * work.slots[state]
        error = changed / lasted
        gain += error
        drift = size = 0.0
        for state in range(count):
            work.values[state] -= error * work.slots[state]
            drift = max(drift, abs(work.change[state] - error * work.slots[state]))
            size = max(size, abs(work.values[state]))
    return gain, drift, size


@inlined
def _value(moves: Moves, values: Array, state: int, action: int, gain: float) -> float:
    """A move from the state to itself is summed over all its repeats."""
    row = np.uint64(state * moves.costs.shape[1] + action)
    total, stay = moves.costs[state, action] - gain, 0.0
    for edge in range(moves.edges[row], moves.edges[row + np.uint64(1)]):
        target = moves.targets[edge]
        total += moves.chances[edge] * values[target]
        if target == state:
            stay = moves.chances[edge]
    if 0 < stay < _SURE_TO_STAY:
        return (total - stay * values[state]) / (1 - stay)
    return total


@inlined
def _slots_left(moves: Moves, work: Work, state: int) -> float:
    row = np.uint64(state * moves.costs.shape[1] + work.actions[state])
    slots, stay = 1.0, 0.0
    for edge in range(moves.edges[row], moves.edges[row + np.uint64(1)]):
        target = moves.targets[edge]
        if target > state:
            slots += moves.chances[edge] * work.slots[target]
        elif target == state and moves.chances[edge] < _SURE_TO_STAY:
            stay = moves.chances[edge]
    return slots / (1 - stay)


@inlined
def _follow_an_epoch(moves: Moves, work: Work) -> None:
    """Moves most of `entries` on to where the next epoch begins. The rest damps any period."""
    for state in range(len(work.visits)):
        work.visits[state] = 0.8 * work.entries[state]
        work.entries[state] *= 0.2
    for state in range(len(work.visits)):
        visits = work.visits[state]
        if visits < 1e-9:
            continue
        row = np.uint64(state * moves.costs.shape[1] + work.actions[state])
        first, end = moves.edges[row], moves.edges[row + np.uint64(1)]
        for edge in range(first, end):
            if moves.targets[edge] == state and moves.chances[edge] < _SURE_TO_STAY:
                visits /= 1 - moves.chances[edge]
        for edge in range(first, end):
            target, chance = moves.targets[edge], moves.chances[edge]
            if target > state:
                work.visits[target] += chance * visits
            elif target < state or chance >= _SURE_TO_STAY:
                work.entries[target] += chance * visits


@in_place
def _certify(moves: Moves, work: Work, action_values: Array) -> tuple[float, float]:
    """The least and greatest of T h - h. Fills in each action's value, and the best actions."""
    count, action_count = moves.costs.shape
    low, high = np.inf, -np.inf
    for state in range(count):
        best = np.inf
        for action in range(action_count):
            row = np.uint64(state * action_count + action)
            total = moves.costs[state, action]
            for edge in range(moves.edges[row], moves.edges[row + np.uint64(1)]):
                total += moves.chances[edge] * work.values[moves.targets[edge]]
            action_values[state, action] = total
            if total < best:
                best, work.actions[state] = total, action
        low, high = min(low, best - work.values[state]), max(high, best - work.values[state])
    return low, high
