"""The paper's Algorithms 1 and 2: relative value iteration that prunes by threshold structure.

Ages are capped. For each (remaining, size, arrival) a sweep walks up the ages and compares the
two actions only where no earlier decision of that sweep implies the answer:

- an idle link, and one with arrival <= remaining, switches (Theorem 3 b, d);
- a skip implies a skip at every older age (e), and for every smaller size in service (c);
- a switch implies a switch for every smaller arrival (a) and, with one size, for every longer
  time in service (Algorithm 1).

Values are kept averaged over the arrival, which is drawn independently of the rest of the state.
"""

import numpy as np

from aoi_gym.exact.chain.description import EPSILON
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, kernel

Model = tuple[Array, Array, Array, Array, Array]


@kernel
def iterate(
    model: Model, values: Array, step: float, tolerance: float, limit: int, prune: bool
) -> tuple[Array, float, float, int, int, bool]:
    """Sweep until the span is small, then confirm with one sweep that prunes nothing."""
    sizes, _, _, remaining, size = model
    cap = values.shape[1] - 2
    last_switch = np.zeros((len(values), len(sizes)), np.int32)
    updated, starts = np.zeros_like(values), np.zeros((len(sizes), cap + 2))
    low, high = -np.inf, np.inf
    minimised, confirming = 0, not prune
    for sweep in range(1, limit + 1):
        minimised += _backup(model, values, updated, starts, last_switch, not confirming, tolerance)
        reference = updated[0, sizes[0]] - values[0, sizes[0]]
        settled = False
        if confirming or sweep % 8 == 0:
            low, high, largest = _span(model, values, updated)
            settled = high - low <= max(tolerance, 64 * EPSILON * largest)
        if confirming and (settled or prune):
            return last_switch, low, high, sweep, minimised, settled
        confirming = confirming or settled
        for row in range(len(values)):
            if remaining[row] < size[row] or row == 0:
                old, new = values[row], updated[row]
                for age in range(cap + 1):
                    old[age] += step * (new[age] - old[age] - reference)
                old[cap + 1] = old[cap]
    return last_switch, low, high, limit, minimised, False


@inlined
def _youngest(model: Model, row: int, cap: int) -> int:
    sizes, _, _, remaining, size = model
    return min(sizes[0] + size[row] - remaining[row], cap)


@kernel
def _span(model: Model, values: Array, updated: Array) -> tuple[float, float, float]:
    """The least and greatest change over the states that can exist, and the largest value."""
    _, _, _, remaining, size = model
    cap = values.shape[1] - 2
    low, high, largest = np.inf, -np.inf, 0.0
    for row in range(len(values)):
        if remaining[row] < size[row] or row == 0:
            largest = max(largest, abs(values[row, cap]))
            for age in range(_youngest(model, row, cap), cap + 1):
                change = updated[row, age] - values[row, age]
                low, high = min(low, change), max(high, change)
    return low, high, largest


@inlined
def _continuation(values: Array, row: int, left: int, size: int, out: Array) -> None:
    """By age, the value of the next slot if this one serves `row`."""
    if left == 1:
        out[:] = values[0, size]
    else:
        later = values[max(row - 1, 0), 1:]
        for age in range(len(later)):
            out[age] = later[age]


@kernel
def _backup(
    model: Model,
    values: Array,
    updated: Array,
    starts: Array,
    last_switch: Array,
    prune: bool,
    tie: float,
) -> int:
    """One Bellman backup into `updated`. Returns the number of minimisations."""
    sizes, chance, before, remaining, size = model
    cap, count = values.shape[1] - 2, len(sizes)
    for block in range(count):
        _continuation(
            values, before[block] + sizes[block], sizes[block], sizes[block], starts[block]
        )
    skip = np.zeros(cap + 2)
    minimised, block = 0, count - 1
    for row in range(len(values) - 1, -1, -1):  # larger sizes and shorter service first
        left = remaining[row]
        if row and left == size[row]:
            continue
        while row and sizes[block] > size[row]:
            block -= 1
        _continuation(values, row, left, size[row], skip)
        new, youngest = updated[row], _youngest(model, row, cap)
        for age in range(cap + 1):
            new[age] = age + skip[age]
        for column in range(count - 1, -1, -1):
            switch, weight = starts[column], chance[column]
            certain = row == 0 or sizes[column] <= left
            if not prune:
                last = 0
                for age in range(youngest, cap + 1):
                    if switch[age] < skip[age]:
                        new[age] += weight * (switch[age] - skip[age])
                        if switch[age] < skip[age] - tie - 64 * EPSILON * abs(skip[age]):
                            last = age
                last_switch[row, column] = cap if certain else last
                minimised += cap + 1 - youngest
                continue
            last, most = youngest - 1, cap
            if certain:
                last = cap
            else:
                if column + 1 < count:
                    last = max(last, last_switch[row, column + 1])
                if count == 1 and left + 1 < size[row]:
                    last = max(last, last_switch[row + 1, 0])
                if block + 1 < count:
                    larger = before[block + 1] + left
                    most = max(last_switch[larger, column], _youngest(model, larger, cap) - 1)
                while last < most:
                    minimised += 1
                    if switch[last + 1] >= skip[last + 1]:
                        break
                    last += 1
            last_switch[row, column] = last if last >= youngest else 0
            for age in range(last + 1):
                new[age] += weight * (switch[age] - skip[age])
    return minimised
