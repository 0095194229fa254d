"""Relative value iteration that follows a whole run of ageing in one sweep.

The states are swept from the oldest down, and each uses the new values of the older ones:

    h(s) <- min over a of  cost(s, a) - g + sum over t of P(t | s, a) h(t)

An *epoch* lasts until a move leads to an earlier state. If the gain g is off by d, then h(s) drifts
by d times the slots left in its epoch, which gives the next g. After each sweep that chooses the
actions, quicker ones hold them. The result is certified apart from all this: for any h, the
optimum lies between the least and the greatest of (T h - h)(s).
"""

from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from aoi_gym.problems.model.exact.tables import ModelTables
from aoi_gym.support.arrays import Array, unsigned
from aoi_gym.support.compiled import in_place

_ROUNDING = 2e-15  # of the values
_SMALL = 20_000  # states; below this, policy iteration is cheap enough to give up early
_HELD_SWEEPS = (2, 5, 16)  # at most, in the first, second and later rounds
_SURE_TO_STAY = 1 - 1e-9
_DAMPING = 0.1  # of the epochs' starts, so that a periodic chain settles
_ONE = np.uint64(1)


class Moves(NamedTuple):
    """Sparse rows with their costs. A kernel need not test unsigned indices for being negative."""

    edges: Array
    targets: Array
    chances: Array
    costs: Array


class Work(NamedTuple):
    """By state."""

    values: Array
    actions: Array
    change: Array  # of the values, in the last sweep
    dwell: Array  # slots until the state is left
    slots: Array  # until the epoch ends
    entries: Array  # the chance that an epoch begins here
    visits: Array


class Swept(NamedTuple):
    """`bounds` is None if the sweeps gave up. The `actions` are then still a good start."""

    actions: Array
    action_values: Array
    bounds: tuple[float, float] | None


def sweep_to(tables: ModelTables, costs: Array, tolerance: float) -> Swept:
    matrix, count = tables.moves, len(costs)
    edges, targets = map(unsigned, (matrix.indptr, matrix.indices))
    moves = Moves(edges, targets, matrix.data, np.ascontiguousarray(costs).ravel())
    held = Moves(
        edges=np.zeros(count + 1, np.uint32),
        targets=np.empty_like(targets),
        chances=np.empty_like(matrix.data),
        costs=np.empty(count),
    )
    values, *others = np.zeros((6, count))
    work = Work(values, np.zeros(count, np.uint32), *others)
    work.entries[tables.start] = 1.0
    action_values, gain, wanted = np.empty(costs.shape), 0.0, 0.0
    best_drift, stalled = np.inf, 0
    for sweeps in chain(_HELD_SWEEPS, repeat(_HELD_SWEEPS[-1])):
        if _choose_actions(moves, work, gain) or sweeps == _HELD_SWEEPS[0]:
            _hold_actions(moves, work, held)
        _follow_an_epoch(held, work)
        for _ in range(sweeps):
            _held_sweep(held, work, gain)
            error = (work.entries @ work.change) / (work.entries @ work.slots)
            gain += error
            if _correct_values(work, error, wanted) == 0:
                break
        drift = (np.abs(work.change - error * work.slots) - _ROUNDING * np.abs(values)).max()
        rounding = _ROUNDING * np.average(np.abs(values), weights=work.visits * work.dwell)
        wanted = tolerance * abs(gain) + rounding
        if drift <= wanted:
            low, high = _certify(moves, work, action_values)
            if high - low <= 2 * wanted and rounding <= 10 * tolerance * abs(gain):
                bounds = (float(min(low, high) - rounding), float(max(low, high) + rounding))
                return Swept(work.actions, action_values, bounds)
            _hold_actions(moves, work, held)
        stalled += 1
        if 0 < drift < best_drift / 4:
            best_drift, stalled = drift, 0
        if stalled >= (3 if count < _SMALL else 12):
            break
    return Swept(work.actions, action_values, None)


@in_place
def _choose_actions(moves: Moves, work: Work, gain: float) -> bool:
    """One sweep, which returns whether any action changed. Staying is summed over its repeats."""
    edges, targets, chances, costs = moves
    values, count = work.values, len(work.values)
    action_count, has_changed = len(costs) // count, False
    for place in range(count):
        state = np.uint64(count - 1 - place)
        best, best_action = np.inf, 0
        for action in range(action_count):
            row = state * np.uint64(action_count) + np.uint64(action)
            total, stay = costs[row] - gain, 0.0
            for edge in range(np.uint64(edges[row]), np.uint64(edges[row + _ONE])):
                total += chances[edge] * values[targets[edge]]
                if targets[edge] == state:
                    stay = chances[edge]
            if 0 < stay < _SURE_TO_STAY:
                total = (total - stay * values[state]) / (1 - stay)
            if total < best:
                best, best_action = total, action
        has_changed |= best_action != work.actions[state]
        values[state], work.actions[state] = best, best_action
    return has_changed


@in_place
def _hold_actions(moves: Moves, work: Work, held: Moves) -> None:
    """Copies the chosen rows, from the oldest state down, and counts the slots left in epochs."""
    edges, targets, chances, costs = moves
    count, end = len(work.values), np.uint64(0)
    for place in range(count):
        state = np.uint64(count - 1 - place)
        row = state * np.uint64(len(costs) // count) + np.uint64(work.actions[state])
        first, slots, dwell = end, 1.0, 1.0
        for edge in range(np.uint64(edges[row]), np.uint64(edges[row + _ONE])):
            target, chance = targets[edge], chances[edge]
            if target == state and chance < _SURE_TO_STAY:
                dwell = 1 / (1 - chance)
                continue
            if target > state:
                slots += chance * work.slots[target]
            held.targets[end], held.chances[end] = target, chance
            end += _ONE
        if dwell != 1:
            for edge in range(first, end):
                held.chances[edge] *= dwell
        held.edges[place + 1], held.costs[place] = end, costs[row]
        work.dwell[state], work.slots[state] = dwell, dwell * slots


@in_place
def _held_sweep(held: Moves, work: Work, gain: float) -> None:
    edges, targets, chances, costs = held
    values, last = work.values, np.uint64(len(costs) - 1)
    for place in range(np.uint64(len(costs))):
        state = last - place
        total = (costs[place] - gain) * work.dwell[state]
        for edge in range(np.uint64(edges[place]), np.uint64(edges[place + _ONE])):
            total += chances[edge] * values[targets[edge]]
        work.change[state] = total - values[state]
        values[state] = total


@in_place
def _correct_values(work: Work, error: float, wanted: float) -> int:
    """Takes the gain's `error` out of the values, and counts those that still moved too far."""
    values, change, slots, unsettled = work.values, work.change, work.slots, 0
    for state in range(np.uint64(len(values))):
        values[state] -= error * slots[state]
        allowed = wanted + _ROUNDING * abs(values[state])
        unsettled += abs(change[state] - error * slots[state]) > allowed
    return unsettled


@in_place
def _follow_an_epoch(held: Moves, work: Work) -> None:
    """Moves `entries` on to where the next epoch begins. Rare visits are not worth following."""
    count = len(work.visits)
    for state in range(count):
        work.visits[state] = (1 - _DAMPING) * work.entries[state]
        work.entries[state] *= _DAMPING
    for state in range(count):
        visits, place = work.visits[state], count - 1 - state
        for edge in range(held.edges[place], held.edges[place + 1] if visits > 1e-9 else 0):
            if held.targets[edge] > state:
                work.visits[held.targets[edge]] += held.chances[edge] * visits
            else:
                work.entries[held.targets[edge]] += held.chances[edge] * visits


@in_place
def _certify(moves: Moves, work: Work, action_values: Array) -> tuple[float, float]:
    """The least and greatest of T h - h. Fills in each action's value, and the best actions."""
    edges, targets, chances, costs = moves
    values, row, low, high = work.values, np.uint64(0), np.inf, -np.inf
    for state in range(np.uint64(len(values))):
        best, best_action = np.inf, 0
        for action in range(action_values.shape[1]):
            total = costs[row]
            for edge in range(np.uint64(edges[row]), np.uint64(edges[row + _ONE])):
                total += chances[edge] * values[targets[edge]]
            action_values[state, action] = total
            if total < best:
                best, best_action = total, action
            row += _ONE
        work.actions[state] = best_action
        # A rare state's value can be so large that its rounding would swamp the bounds.
        step, rounding = best - values[state], 2 * _ROUNDING * abs(values[state])
        low, high = min(low, step + rounding), max(high, step - rounding)
    return low, high
