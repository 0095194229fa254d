"""The forward pass: where a policy's epochs spend their time, age by age up to a horizon.

Several sources of probability mass run side by side, along the last axis of each array. Nothing
is subtracted, so tiny masses keep their relative accuracy and zero stays exactly zero.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.scoring.decisions import Changes
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel


class Flow(NamedTuple):
    steps: Array  # [row, source]: steps taken from each row
    overflow: Array  # [row, source]: mass that next meets an opportunity past the horizon
    overflow_ages: Array  # the same, times the age it then has
    table: Array  # [row, arrival]: the switch probabilities just past the horizon
    # The rest is of source 0 alone.
    step_ages: Array  # [row]: steps, times their age
    switches: Array  # [row]
    peaks: Array  # [age]: deliveries in a slot of that age, if asked for
    visits: Array  # [age, row]: opportunities met, if asked for


@kernel
def forward_pass(
    chain: Chain, changes: Changes, horizon: int, seeds: Array, want_peaks: bool, want_visits: bool
) -> Flow:
    """Push `seeds[entry, source]` through one epoch."""
    sizes, size_chance, gaps, gap_chance = (
        chain.sizes,
        chain.size_chance,
        chain.gaps,
        chain.gap_chance,
    )
    remaining, size, short_gaps = chain.remaining, chain.size, chain.short_gaps
    finishes, loss, entry_ages = chain.finishes, chain.loss, chain.entry_ages
    rows, count, sources, depth = len(remaining), len(sizes), seeds.shape[1], chain.depth
    idle_depth = min(gaps[-1], horizon) + 1

    # A row's arrivals fall in three runs: [0, even) share one switch probability, [even, used)
    # have their own, and the rest are skipped. Threshold rules have no middle run.
    table = np.zeros((rows, count))
    even, used = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    keeps, leaves = np.ones(rows), np.zeros(rows)
    stale = np.zeros(rows, np.bool_)

    busy = np.zeros((depth, rows, sources))  # rings over ages
    alive = np.zeros((depth, rows), np.bool_)
    idle = np.zeros((idle_depth, sources))
    to_first, to_own = np.empty((count, sources)), np.empty((count, sources))
    to_idle = np.empty((len(gaps) + 1, sources))  # by the first gap that ends idle
    steps = np.zeros((rows, sources))
    overflow, overflow_ages = np.zeros((rows, sources)), np.zeros((rows, sources))
    step_ages, switches = np.zeros(rows), np.zeros(rows)
    peaks = np.zeros(horizon + sizes[-1] + 1 if want_peaks else 0)
    visits = np.zeros((horizon + 1 if want_visits else 0, rows))

    change = entry = 0
    for age in range(min(sizes[0], horizon + 1), horizon + 2):
        while change < len(changes.age) and changes.age[change] <= age:
            row, column = divmod(changes.cell[change], count)
            table[row, column], stale[row] = changes.chance[change], True
            change += 1
        if age > horizon:
            break
        now = age % depth
        for source in range(sources):
            busy[now, 0, source] = idle[age % idle_depth, source]
            idle[age % idle_depth, source] = 0.0
        if entry < len(entry_ages) and entry_ages[entry] == age:
            busy[now, 0] += seeds[entry]
            entry += 1
        alive[now, 0] = True
        to_first[:], to_own[:], to_idle[:] = 0.0, 0.0, 0.0

        for row in range(rows):
            if not alive[now, row]:
                continue
            if stale[row]:
                even[row], used[row], keeps[row], leaves[row] = _runs(chain, table[row])
                stale[row] = False
            level = table[row, 0]
            if level > 0:
                for source in range(sources):
                    to_first[even[row] - 1, source] += level * busy[now, row, source]
            for column in range(even[row], used[row]):
                for source in range(sources):
                    to_own[column, source] += table[row, column] * busy[now, row, source]
            switches[row] += leaves[row] * busy[now, row, 0]
            if want_visits:
                visits[age, row] = busy[now, row, 0]
        for column in range(count - 1, -1, -1):
            start = chain.start_row[column]
            for source in range(sources):
                if column + 1 < count:
                    to_first[column, source] += to_first[column + 1, source]
                begun = size_chance[column] * (to_first[column, source] + to_own[column, source])
                busy[now, start, source] = begun
                alive[now, start] |= begun > 0

        for row in range(rows):
            if not alive[now, row]:
                continue
            alive[now, row] = False
            keep = 1.0 if row > 0 and remaining[row] == size[row] else keeps[row]
            for index in range(short_gaps[row]):
                then, target = now + gaps[index], row - gaps[index]
                then -= depth * (then >= depth)
                chance = keep * gap_chance[index]
                alive[then, target] = True
                for source in range(sources):
                    busy[then, target, source] += chance * busy[now, row, source]
            ends_idle = keep * loss if row else keep
            if ends_idle > 0:
                for source in range(sources):
                    to_idle[short_gaps[row], source] += ends_idle * busy[now, row, source]
            step_ages[row] += age * keep * busy[now, row, 0]
            if want_peaks and row:
                peaks[age + remaining[row] - 1] += (
                    keep * busy[now, row, 0] * finishes[row] * (1 - loss)
                )
            for source in range(sources):
                steps[row, source] += keep * busy[now, row, source]
                busy[now, row, source] = 0.0
        for index in range(len(gaps)):
            then = age + gaps[index]
            for source in range(sources):
                to_idle[index + 1, source] += to_idle[index, source]
                mass = gap_chance[index] * to_idle[index, source]
                if then <= horizon:
                    idle[then % idle_depth, source] += mass
                else:
                    overflow[0, source] += mass
                    overflow_ages[0, source] += then * mass

    for age in range(horizon + 1, horizon + depth):
        overflow += busy[age % depth]
        overflow_ages += age * busy[age % depth]
    for later in range(entry, len(entry_ages)):
        overflow[0] += seeds[later]
        overflow_ages[0] += entry_ages[later] * seeds[later]
    return Flow(steps, overflow, overflow_ages, table, step_ages, switches, peaks, visits)


@kernel
def _runs(chain: Chain, chance: Array) -> tuple[int, int, float, float]:
    """A row's two run ends, and the chances that an opportunity leaves it be or switches."""
    even = used = 0
    keeps, leaves = chain.no_arrival, 0.0
    for column in range(len(chance)):
        if column == even and chance[column] == chance[0]:
            even += 1
        if chance[column] > 0:
            used = column + 1
        keeps += chain.size_chance[column] * (1 - chance[column])
        leaves += chain.size_chance[column] * chance[column]
    return even, used, keeps, leaves
