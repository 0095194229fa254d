"""Where a policy loses.

A policy's excess age over the optimum equals, summed over states, how often it meets the state
times how much worse its decision there is by the optimal values.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.scoring.decisions import Changes
from aoi_gym.exact.scoring.occupancy import Occupancy
from aoi_gym.exact.solving.backward import backward_pass
from aoi_gym.exact.solving.old_ages import AFTER, old_age_values, step_values
from aoi_gym.exact.solving.optimum import find_fixed_point
from aoi_gym.link import Link
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel
from aoi_gym.support.errors import LimitError

MAX_STATES = 50_000_000
SMALLEST_SHARE = 1e-6


class Departure(NamedTuple):
    """A state in which a policy departs from the optimum.

    `state` is (age, remaining, size, arrival), or None for all states with a share below 1e-6.
    With `and_older`, the row stands for that age and every older one. `excess` is in slots of
    average age, and `share` is its part of the whole excess.
    """

    state: tuple[int, int, int, int] | None
    and_older: bool
    switch_probability: float | None
    excess: float
    share: float


def find_departures(link: Link, occupancy: Occupancy, excess: float) -> list[Departure]:
    chain = occupancy.chain
    best = find_fixed_point(link, chain)[0]
    horizon = max(best.horizon, occupancy.horizon)
    if (states := (horizon + 1) * len(chain.remaining)) > MAX_STATES:
        raise LimitError(
            f"ranking departures on {link} needs {states:,} states, and the limit is "
            f"{MAX_STATES:,}; use longer slots"
        )
    values = (chain, best.average_age, best.entry_value)
    after = backward_pass(*values, horizon, 0.0, 0, horizon + 1).after
    flow = occupancy.run(horizon, visits=True)
    cutoff = SMALLEST_SHARE * excess
    found, other = _young_departures(chain, occupancy.changes, flow.visits, after, cutoff)
    rows: list[tuple[Any, ...]] = [
        (int(age), int(row), int(column), False, *rest) for age, row, column, *rest in found
    ]

    old = old_age_values(chain, step_values(*values))
    visits, visit_ages = occupancy.past_horizon(flow)
    slope, intercept = old.slope[AFTER], old.intercept[AFTER]
    regret = visit_ages * (slope[chain.start_row] - slope[:, None])
    regret += visits * (intercept[chain.start_row] - intercept[:, None])
    shortest = (chain.sizes <= chain.remaining[:, None]) | (chain.remaining[:, None] == 0)
    regret *= (flow.table - shortest) * chain.size_chance
    regret[chain.start_row] = 0.0
    other += float(regret[regret < cutoff].sum())
    for row, column in np.argwhere(regret >= cutoff):
        rows.append((horizon + 1, row, column, True, flow.table[row, column], regret[row, column]))

    departures = [
        Departure(
            (age, int(chain.remaining[row]), int(chain.size[row]), int(chain.sizes[column])),
            and_older, float(chance), float(cost), float(cost / excess),
        )
        for age, row, column, and_older, chance, cost in rows
    ]  # fmt: skip
    departures.sort(key=lambda departure: -departure.excess)
    if other > 1e-12 * excess:
        departures.append(Departure(None, False, None, other, other / excess))
    return departures


@kernel
def _young_departures(
    chain: Chain, changes: Changes, visits: Array, after: Array, cutoff: float
) -> tuple[list[tuple[float, ...]], float]:
    """Each large loss as (age, row, column, switch probability, excess), and the rest summed."""
    count, size_chance, start_row = len(chain.sizes), chain.size_chance, chain.start_row
    table = np.zeros((visits.shape[1], count))
    found = [(0.0, 0.0, 0.0, 0.0, 0.0)]
    change, other = 0, 0.0
    for age in range(len(visits)):
        while change < len(changes.age) and changes.age[change] <= age:
            row, column = divmod(changes.cell[change], count)
            table[row, column] = changes.chance[change]
            change += 1
        for row in range(len(table)):
            if visits[age, row] == 0:
                continue
            for column in range(count):
                worse = after[age, start_row[column]] - after[age, row]
                regret = table[row, column] * worse - min(worse, 0.0)
                regret *= visits[age, row] * size_chance[column]
                if regret >= cutoff:
                    found.append(
                        (float(age), float(row), float(column), table[row, column], regret)
                    )
                else:
                    other += regret
    return found[1:], other  # type: ignore[return-value]
