"""Backward induction over one epoch, and the iteration that makes it consistent.

For a trial average age J and a value h for each entry age, one pass from the horizon down gives
each entry's best value F and the epoch's expected length T. The optimum has F = h. The update is
Newton's in J, and value iteration in h; epochs forget their start quickly, so it is fast.

Three facts are used. Each holds for gaps and loss too, because a sender with a fresher update
that is done no later can copy every later move of the other:
an idle link takes the arrival; so does one with arrival <= remaining; and at a given age a
shorter update is never worse to begin. The third only orders the arrivals for prefix sums. Passes
that give the lower bound do not rely on it: they use the rising envelope of the start values.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import EPSILON, Chain
from aoi_gym.exact.solving.old_ages import (
    BEFORE,
    TIE,
    last_age_that_matters,
    old_age_values,
    step_values,
)
from aoi_gym.link import AGE_LIMIT
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, kernel

VALUE, SLOTS = 0, 1


class Pass(NamedTuple):
    entry: Array  # [VALUE or SLOTS, entry]
    last_switch: Array  # these two only if the pass recorded its rule
    exceptions: Array
    after: Array  # [age, row]: the value after deciding, for as many ages as were asked for


@kernel
def backward_pass(
    chain: Chain,
    average_age: float,
    entry_value: Array,
    horizon: int,
    optimism: float,
    rule_ages: int,
    kept_ages: int,
) -> Pass:
    """One pass. Ages past `horizon` follow shortest remaining, valued `optimism` too low.

    It records the rule at ages below `rule_ages`, and the values at ages below `kept_ages`.
    """
    record = rule_ages > 0
    step_value = step_values(chain, average_age, entry_value)
    old = old_age_values(chain, step_value)
    rows, count, depth = len(step_value), len(chain.sizes), chain.depth
    before = np.empty((2, depth, rows))  # a ring over ages
    for age in range(horizon + 1, horizon + depth):
        for row in range(rows):
            value = old.slope[BEFORE, row] * age + old.intercept[BEFORE, row]
            before[VALUE, age % depth, row] = value - optimism
            before[SLOTS, age % depth, row] = old.slots[BEFORE, row]
    idle = np.empty((2, horizon + 1))
    old_idle = (old.slope[BEFORE, 0], old.intercept[BEFORE, 0] - optimism, old.slots[BEFORE, 0])
    after = np.empty((2, rows))
    onward_idle = np.zeros((2, len(chain.gaps) + 1))
    padded = np.full(count + 2, np.inf)
    padded[0], envelope = -np.inf, padded[1:-1]
    taken = np.zeros((3, count + 1))  # prefix sums over arrivals: value, slots, chance
    for block in range(count):
        taken[2, block + 1] = taken[2, block] + chain.size_chance[block]
    forced = np.full(rows, count)  # by row: how many of the arrivals are sure to be taken
    for row in range(1, rows):
        shorter = forced[row - 1] if chain.remaining[row] > 1 else 0
        forced[row] = shorter + (chain.sizes[shorter] == chain.remaining[row])
    cuts = forced.copy()  # by row: how many of the arrivals it switches to

    last_switch = np.zeros((rows if record else 0, count), np.int32)
    for row in range(len(last_switch)):
        last_switch[row, : forced[row]] = AGE_LIMIT
    switching = forced.copy()  # by row: the arrivals that some older age switches to
    exceptions = [(0, 0, 0, 0, 0)]
    newest = np.zeros(last_switch.shape, np.int32)  # each cell's place in `exceptions`
    kept = np.zeros((kept_ages, rows))

    for age in range(horizon, chain.sizes[0] - 1, -1):
        for index in range(len(chain.gaps) - 1, -1, -1):
            value, slots = _idle_at(idle, old_idle, age + chain.gaps[index])
            chance = chain.gap_chance[index]
            onward_idle[VALUE, index] = onward_idle[VALUE, index + 1] + chance * value
            onward_idle[SLOTS, index] = onward_idle[SLOTS, index + 1] + chance * slots
        _look_ahead(chain, age, step_value, before, onward_idle, after)
        if age < kept_ages:
            for row in range(rows):
                kept[age, row] = after[VALUE, row]

        least = np.inf
        for block in range(count - 1, -1, -1):
            least = envelope[block] = min(least, after[VALUE, chain.start_row[block]])
        for block in range(count):
            start, chance = chain.start_row[block], chain.size_chance[block]
            value = after[VALUE, start] if record else envelope[block]
            taken[VALUE, block + 1] = taken[VALUE, block] + chance * value
            taken[SLOTS, block + 1] = taken[SLOTS, block] + chance * after[SLOTS, start]

        now = age % depth
        _decide(after, padded, taken, forced, cuts, before[VALUE, now], before[SLOTS, now])
        idle[VALUE, age], idle[SLOTS, age] = before[VALUE, now, 0], before[SLOTS, now, 0]

        if age < rule_ages:
            tie = TIE * (age + average_age) * old.slots[BEFORE, 0]
            _record(
                chain, age, after, envelope, tie, forced, switching, last_switch, exceptions, newest
            )

    entry = np.empty((2, len(chain.entry_ages)))
    for index in range(len(chain.entry_ages)):
        entry[VALUE, index], entry[SLOTS, index] = _idle_at(idle, old_idle, chain.entry_ages[index])
    return Pass(entry, last_switch, np.array(exceptions)[1:], kept)


@inlined
def _idle_at(idle: Array, old_idle: tuple[float, float, float], age: int) -> tuple[float, float]:
    if age < idle.shape[1]:
        return idle[VALUE, age], idle[SLOTS, age]
    return old_idle[0] * age + old_idle[1], old_idle[2]


@inlined
def _decide(
    after: Array,
    padded: Array,
    taken: Array,
    forced: Array,
    cuts: Array,
    values: Array,
    slots: Array,
) -> None:
    """Average each row over the arrival, with the better action for each."""
    one = np.uint64(1)
    for row in range(len(cuts)):
        # The cut of the age before nearly always still holds, so these branches predict well.
        value, cut = after[VALUE, row], np.uint64(cuts[row])
        if padded[cut + one] < value or (padded[cut] >= value and cuts[row] > forced[row]):
            while padded[cut + one] < value:
                cut += one
            while padded[cut] >= value and cut > np.uint64(forced[row]):
                cut -= one
            cuts[row] = cut
        values[row] = value + (taken[VALUE, cut] - taken[2, cut] * value)
        slots[row] = after[SLOTS, row] + (taken[SLOTS, cut] - taken[2, cut] * after[SLOTS, row])


@inlined
def _look_ahead(
    chain: Chain, age: int, step_value: Array, before: Array, onward_idle: Array, after: Array
) -> None:
    """Fill `after` for one age from the older ages."""
    age_weight, rows = chain.age_weight, len(step_value)
    for row in range(rows):
        after[VALUE, row] = age * age_weight[row] + step_value[row]
        after[SLOTS, row] = chain.mean_gap
    for part in range(2):
        after[part, 0] += onward_idle[part, 0]
        if chain.loss:
            for row in range(1, rows):
                after[part, row] += chain.loss * onward_idle[part, chain.short_gaps[row]]
    for index in range(chain.short_gaps[-1]):
        gap, chance = chain.gaps[index], chain.gap_chance[index]
        then = (age + gap) % chain.depth
        for block in range(len(chain.sizes)):
            # Unsigned indices spare numba's check for negative ones, so the loop vectorises.
            first = np.uint64(chain.start_row[block] - chain.sizes[block] + 1)
            shifted = first + np.uint64(gap)
            for offset in range(np.uint64(max(chain.sizes[block] - gap, 0))):
                source, target = first + np.uint64(offset), shifted + np.uint64(offset)
                after[VALUE, target] += chance * before[VALUE, then, source]
                after[SLOTS, target] += chance * before[SLOTS, then, source]


@inlined
def _record(
    chain: Chain,
    age: int,
    after: Array,
    envelope: Array,
    tie: float,
    forced: Array,
    switching: Array,
    last_switch: Array,
    exceptions: list[tuple[int, int, int, int, int]],
    newest: Array,
) -> None:
    """Extend the thresholds by one age. A tie goes whichever way keeps them thresholds."""
    for row in range(1, len(forced)):
        left, size = chain.remaining[row], chain.size[row]
        if left == size or age < chain.sizes[0] + size - left:
            continue
        while switching[row] < len(envelope) and envelope[switching[row]] < after[VALUE, row] - tie:
            last_switch[row, switching[row]] = age
            switching[row] += 1
        block = switching[row] - 1
        while block >= forced[row] and envelope[block] > after[VALUE, row] + tie:
            _, _, arrival, first, last = exceptions[newest[row, block]]
            if first == age + 1:
                exceptions[newest[row, block]] = (left, size, arrival, age, last)
            else:
                newest[row, block] = len(exceptions)
                exceptions.append((left, size, chain.sizes[block], age, age))
            block -= 1


@kernel
def rounding_allowance(steps: int, epoch_slots: float) -> float:
    """The relative error that rounding may leave in a pass: some ulps for each step of an epoch."""
    return EPSILON * (64 + 4 * min(steps, epoch_slots))


class Iterate(NamedTuple):
    converged: bool
    average_age: float
    entry_value: Array
    residual: Array  # F - h
    horizon: int
    needed_horizon: float  # past this, shortest remaining is optimal
    epoch_slots: float  # the shortest that any policy can make the mean epoch
    passes: int


@kernel
def converge(
    chain: Chain, average_age: float, entry_value: Array, max_horizon: int, max_passes: int
) -> Iterate:
    """Iterate from a guess until F = h, looking no further than `max_horizon`."""
    entry_value, residual = entry_value.copy(), np.empty(len(entry_value))
    previous, damping = np.inf, 1.0
    for passes in range(1, max_passes + 1):
        old = old_age_values(chain, step_values(chain, average_age, entry_value))
        needed = last_age_that_matters(chain, old, average_age)
        horizon, epoch_slots = int(min(needed, max_horizon)), old.slots[BEFORE, 0]
        none = min(horizon, 0)  # a literal 0 would make numba compile a second copy of the pass
        entry = backward_pass(chain, average_age, entry_value, horizon, 0.0, none, none).entry
        error = 0.0
        for index in range(len(residual)):
            residual[index] = entry[VALUE, index] - entry_value[index]
            scale = abs(entry_value[index]) + average_age * epoch_slots
            error = max(abs(residual[index]) / scale, error)
        stalled = error > 0.7 * previous
        converged = error <= 16 * EPSILON or (
            stalled and error <= rounding_allowance(horizon + chain.sizes[-1], epoch_slots)
        )
        if converged:
            break
        if stalled and passes > 8:
            damping = 0.5  # the epochs may cycle
        previous = error
        change = residual.sum() / entry[SLOTS].sum()
        average_age += damping * change
        for index in range(len(residual)):
            entry_value[index] += damping * (residual[index] - change * entry[SLOTS, index])
    return Iterate(
        converged, average_age, entry_value, residual, horizon, needed, epoch_slots, passes
    )
