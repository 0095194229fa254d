"""Values at old ages, where shortest remaining is optimal and everything is affine in the age."""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain, value_on_delivery
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel

TIE = 2e-14  # values closer than this, relatively, differ by rounding alone
BEFORE, AFTER = 0, 1  # the opportunity's arrival is drawn and decided on


class OldAges(NamedTuple):
    """Each field is indexed [BEFORE or AFTER, row]. A value is slope * age + intercept."""

    slope: Array
    intercept: Array
    slots: Array  # until the next epoch begins


@kernel
def _epoch_total(chain: Chain, per_step: Array) -> Array:
    """The expected sum of `per_step` over the rest of the epoch, under shortest remaining."""
    total = np.zeros((2, len(per_step)))
    for block in range(len(chain.sizes)):
        shorter, taken, taken_value = 0, 0.0, 0.0
        for left in range(1, chain.sizes[block] + 1):
            row = chain.start_row[block] - chain.sizes[block] + left
            value = per_step[row]
            for index in range(chain.short_gaps[row]):
                value += chain.gap_chance[index] * total[BEFORE, row - chain.gaps[index]]
            total[AFTER, row] = value
            if chain.sizes[shorter] == left:
                taken += chain.size_chance[shorter]
                taken_value += chain.size_chance[shorter] * total[AFTER, chain.start_row[shorter]]
                shorter += 1
            total[BEFORE, row] = value + (taken_value - taken * value)
    # So far the sums stop where an update finishes. It is lost with the same chance from any row.
    idle = chain.no_arrival * per_step[0]
    for block in range(len(chain.sizes)):
        idle += chain.size_chance[block] * total[AFTER, chain.start_row[block]]
    idle /= chain.size_chance.sum() * (1 - chain.loss)
    for row in range(1, len(per_step)):
        total[BEFORE, row] += chain.loss * idle
        total[AFTER, row] += chain.loss * idle
    total[BEFORE, 0], total[AFTER, 0] = idle, per_step[0] + idle
    return total


@kernel
def step_values(chain: Chain, average_age: float, entry_value: Array) -> Array:
    """By row, the part of a step's value that does not depend on the age."""
    value = value_on_delivery(chain, entry_value)
    for row in range(len(value)):
        value[row] += chain.base_cost[row] - average_age * chain.mean_gap
    return value


@kernel
def old_age_values(chain: Chain, step_value: Array) -> OldAges:
    slope = _epoch_total(chain, chain.age_weight)
    per_step = step_value.copy()
    per_step[0] += chain.mean_gap * slope[BEFORE, 0]
    for row in range(1, len(per_step)):
        for index in range(len(chain.gaps) if chain.loss else chain.short_gaps[row]):
            gap = chain.gaps[index]
            busy = gap < chain.remaining[row]
            onward = slope[BEFORE, row - gap] if busy else chain.loss * slope[BEFORE, 0]
            per_step[row] += chain.gap_chance[index] * gap * onward
    slots = _epoch_total(chain, np.full(len(per_step), chain.mean_gap))
    return OldAges(slope, _epoch_total(chain, per_step), slots)


@kernel
def last_age_that_matters(chain: Chain, old: OldAges, average_age: float) -> float:
    """The last age at which any switch to a longer update improves on shortest remaining."""
    last = 0.0
    noise = TIE * old.slots[BEFORE, 0]
    for row in range(1, len(chain.remaining)):
        if chain.remaining[row] == chain.size[row]:
            continue
        for block in range(len(chain.sizes) - 1, -1, -1):
            if chain.sizes[block] <= chain.remaining[row]:
                break
            start = chain.start_row[block]
            gain = old.intercept[AFTER, row] - old.intercept[AFTER, start] - noise * average_age
            if gain > 0:
                delay = max(old.slope[AFTER, start] - old.slope[AFTER, row], 0.0)
                last = max(last, gain / (delay + noise))
    return last


@kernel
def most_regret(chain: Chain, average_age: float, entry_value: Array) -> float:
    """How much shortest remaining can lose in one epoch, from an age above the average.

    There every slot costs something and no policy delivers sooner, so all that another policy
    can gain is a better state after the delivery.
    """
    best, worst = np.inf, -np.inf
    for block in range(len(chain.sizes)):
        size = chain.sizes[block]
        for index in range(len(chain.gaps)):
            for left in range(1, min(size, chain.gaps[index]) + 1):
                wait = float(chain.gaps[index] - left)
                value = wait * (size + (wait - 1) / 2 - average_age)
                value += entry_value[chain.last_entry[block, index] + 1 - left]
                best, worst = min(best, value), max(worst, value)
    return worst - best
