"""The link as a chain that steps from one arrival opportunity to the next.

A step starts just after a decision, in a row of `policies.layout` at some age, and lasts one gap.
If the gap is shorter than `remaining` it ends that many rows down. Otherwise the update finishes:
lost, the step ends idle and older; delivered, it ends idle at an *entry age*, where the next
*epoch* begins. Within an epoch the age only grows, which is what the solver and the evaluator use.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link, opportunities, require_link
from aoi_gym.policies.layout import MAX_CELLS
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel
from aoi_gym.support.errors import LimitError

EPSILON = 2.0**-52
MAX_ROWS = 1_000_000


class Chain(NamedTuple):
    sizes: Array
    size_chance: Array  # that an opportunity holds an update of each size
    no_arrival: float
    gaps: Array
    gap_chance: Array
    mean_gap: float
    loss: float
    start_row: Array  # by size
    remaining: Array  # by row, as are the next five
    size: Array
    short_gaps: Array  # how many gaps end before the update does
    finishes: Array  # the chance that the step finishes the update
    age_weight: Array  # the step costs age * age_weight + base_cost
    base_cost: Array
    entry_ages: Array
    last_entry: Array  # [size, gap]: the entry reached from remaining 1; one less for each row up
    depth: int  # how many consecutive ages a step between busy rows can span


def build_chain(link: Link) -> Chain:
    sizes = require_link(link).sizes.support
    gaps, gap_chance, filled = opportunities(link)
    rows = 1 + int(sizes.sum())
    table = rows * max(len(sizes), len(gaps), _depth(gaps, sizes))
    if rows > MAX_ROWS or table > MAX_CELLS:
        raise LimitError(
            f"the link {link} is too large to solve exactly: it has {rows:,} link states (limit "
            f"{MAX_ROWS:,}) and a table of {table:,} (limit {MAX_CELLS:,}); use longer slots"
        )
    if filled < 1e-100:
        raise LimitError(f"p={filled} is below 1e-100, where costs overflow; use longer slots")
    chance = link.sizes.probabilities * filled
    return _tabulate(sizes, chance, 1.0 - filled, gaps, gap_chance, link.loss)


def work_per_age(chain: Chain) -> int:
    """Roughly the multiplications that one age costs in a pass."""
    return len(chain.remaining) + int(chain.short_gaps.sum()) // 4 + len(chain.gaps) + 32


@kernel
def _depth(gaps: Array, sizes: Array) -> int:
    longest = 0
    for gap in gaps:
        longest = gap if gap < sizes[-1] else longest
    return 1 + longest


@kernel
def _tabulate(
    sizes: Array, size_chance: Array, no_arrival: float, gaps: Array, gap_chance: Array, loss: float
) -> Chain:
    start_row = sizes.copy()
    for block in range(1, len(sizes)):
        start_row[block] += start_row[block - 1]
    rows = start_row[-1] + 1
    remaining = np.zeros(rows, np.int64)
    size = np.zeros(rows, np.int64)
    for block in range(len(sizes)):
        for left in range(1, sizes[block] + 1):
            remaining[start_row[block] - sizes[block] + left] = left
            size[start_row[block] - sizes[block] + left] = sizes[block]

    short_gaps = np.zeros(rows, np.int64)
    finishes, age_weight, base_cost = np.zeros(rows), np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        left = remaining[row]
        for index in range(len(gaps)):
            gap, chance = float(gaps[index]), gap_chance[index]
            delivers = 0.0
            if gap < left:
                short_gaps[row] += 1
            elif left > 0:
                finishes[row] += chance
                delivers = chance * (1 - loss)
                chance *= loss
            after = gap - left
            age_weight[row] += chance * gap + delivers * left
            base_cost[row] += chance * gap * (gap - 1) / 2
            base_cost[row] += (
                delivers * (left * (left - 1) + after * (2 * size[row] + after - 1)) / 2
            )

    entry_ages = _entry_ages(sizes, gaps)
    last_entry = np.empty((len(sizes), len(gaps)), np.int64)
    for block in range(len(sizes)):
        entry = 0
        for index in range(len(gaps)):
            while entry_ages[entry] < sizes[block] - 1 + gaps[index]:
                entry += 1
            last_entry[block, index] = entry
    return Chain(
        sizes, size_chance, no_arrival, gaps, gap_chance, age_weight[0], loss, start_row,
        remaining, size, short_gaps, finishes, age_weight, base_cost, entry_ages, last_entry,
        _depth(gaps, sizes),
    )  # fmt: skip


@kernel
def _entry_ages(sizes: Array, gaps: Array) -> Array:
    """Every age at the first opportunity after a delivery, rising. The first is the reset's."""
    near = np.zeros(2 * sizes[-1], np.bool_)
    near[sizes[0]] = True
    ages = []
    for gap in gaps:
        for size in sizes:
            near[max(size, gap) : size + gap] = True
    for age in range(len(near)):
        if near[age]:
            ages.append(age)
    for gap in gaps:
        for age in range(max(gap, len(near), ages[-1] + 1), gap + sizes[-1]):
            ages.append(age)
    return np.array(ages)


@kernel
def value_on_delivery(chain: Chain, entry_value: Array) -> Array:
    """By row, the expected value of the entry that the step delivers to (0 where it does not)."""
    value = np.zeros(len(chain.remaining))
    for block in range(len(chain.sizes)):
        before = chain.start_row[block] - chain.sizes[block]
        for index in range(len(chain.gaps)):
            chance = chain.gap_chance[index] * (1 - chain.loss)
            for left in range(1, min(chain.sizes[block], chain.gaps[index]) + 1):
                value[before + left] += (
                    chance * entry_value[chain.last_entry[block, index] + 1 - left]
                )
    return value


@kernel
def flow_to_entries(chain: Chain, steps: Array) -> Array:
    """The adjoint of `value_on_delivery`: from steps[row, source] to [entry, source]."""
    flow = np.zeros((len(chain.entry_ages), steps.shape[1]))
    for block in range(len(chain.sizes)):
        before = chain.start_row[block] - chain.sizes[block]
        for index in range(len(chain.gaps)):
            chance = chain.gap_chance[index] * (1 - chain.loss)
            for left in range(1, min(chain.sizes[block], chain.gaps[index]) + 1):
                entry = chain.last_entry[block, index] + 1 - left
                for source in range(steps.shape[1]):
                    flow[entry, source] += chance * steps[before + left, source]
    return flow
