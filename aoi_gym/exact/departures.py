"""Where a policy loses.

A policy's excess cost over the optimum equals, summed over states, how often it meets the state
times how much worse its decision there is by the optimal values.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.exact.chain.steps import Graph
from aoi_gym.exact.scoring.decisions import Changes
from aoi_gym.exact.scoring.forward import Flow
from aoi_gym.exact.scoring.occupancy import Occupancy
from aoi_gym.exact.solving.old_ages import AFTER, INTERCEPT, SLOPE
from aoi_gym.exact.solving.values import Values
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel
from aoi_gym.support.errors import LimitError

MAX_STATES = 50_000_000
SMALLEST_SHARE = 1e-6


class Departure(NamedTuple):
    """A state in which a policy departs from the optimum.

    `state` is (age, remaining, size, arrival), or None for all states with a share below 1e-6.
    With `and_older`, the row stands for that age and every older one. `excess` is in units of
    average cost, and `share` is its part of the whole excess.
    """

    state: tuple[int, int, int, int] | None
    and_older: bool
    switch_probability: float | None
    excess: float
    share: float


def of_no_state(excess: float, share: float) -> Departure:
    return Departure(None, and_older=False, switch_probability=None, excess=excess, share=share)


def find_departures(values: Values | None, occupancy: Occupancy, excess: float) -> list[Departure]:
    if values is None or occupancy.stall_chance:  # then no state can be blamed
        return [of_no_state(excess, share=1.0)]
    chain, graph = occupancy.chain, occupancy.chain.graph
    horizon = max(values.horizon, occupancy.horizon)
    if (states := (horizon + 1) * len(graph.slots)) > MAX_STATES:
        raise LimitError(
            f"ranking departures on {chain.link} needs {states:,} states, and the limit is "
            f"{MAX_STATES:,}; use longer slots"
        )
    after, flow = values.by_age(horizon), occupancy.run(horizon, visits=True)
    cutoff = SMALLEST_SHARE * excess
    found, other = _young_departures(graph, occupancy.changes, flow.visits, after, cutoff)
    rows: list[tuple[Any, ...]] = [
        (int(age), int(row), int(column), False, *rest) for age, row, column, *rest in found
    ]

    regret = _old_regrets(values, occupancy, flow, after[-1])
    if not values.plain and regret.sum() > 1e-9 * excess:
        # The values stop at the horizon, so they only apportion what the younger ages leave.
        regret *= max(excess - other - sum(row[-1] for row in rows), 0.0) / regret.sum()
    other += float(regret[regret < cutoff].sum())
    for row, column in np.argwhere(regret >= cutoff):
        rows.append((horizon + 1, row, column, True, flow.table[row, column], regret[row, column]))

    remaining, size = chain.nodes.remaining, chain.nodes.size
    departures = [
        Departure(
            state=(age, int(remaining[row]), int(size[row]), int(graph.arrivals[column])),
            and_older=and_older,
            switch_probability=float(chance),
            excess=float(cost),
            share=float(cost / excess),
        )
        for age, row, column, and_older, chance, cost in rows
    ]
    departures.sort(key=lambda departure: -departure.excess)
    if other > 1e-12 * excess:
        departures.append(of_no_state(other, share=other / excess))
    return departures


def _old_regrets(values: Values, occupancy: Occupancy, flow: Flow, last: Array) -> Array:
    """[row, arrival]: the losses past the horizon, given `after` at it."""
    graph, rows = occupancy.chain.graph, len(occupancy.chain.graph.rows)
    visits, visit_ages = occupancy.past_horizon(flow)
    if graph.freed:
        visits[0] += visits[graph.freed] / graph.arrival_chance.sum()
    if values.plain:
        slope, intercept = values.iterate.affine[[SLOPE, INTERCEPT], AFTER]
        worse = visit_ages * (slope[graph.start_row] - slope[:, None])
        worse += visits * (intercept[graph.start_row] - intercept[:, None])
        best = np.arange(len(graph.arrivals)) < graph.rows["forced"][:, None]
    else:
        held = last[graph.places :].reshape(-1, rows).T if len(last) > graph.places else 0
        worse = visits[:rows] * (last[graph.start_row] - last[:rows, None] - held)
        best = worse < 0
    worse[graph.start_row] = 0.0
    return worse * (flow.table - best) * graph.arrival_chance


@kernel
def _young_departures(
    graph: Graph, changes: Changes, visits: Array, after: Array, cutoff: float
) -> tuple[list[tuple[float, ...]], float]:
    """Each large loss as (age, row, column, switch probability, excess), and the rest summed."""
    count, start_row, rows = len(graph.arrivals), graph.start_row, visits.shape[1]
    table = np.zeros((rows, count))
    found = [(0.0, 0.0, 0.0, 0.0, 0.0)]
    change, other = 0, 0.0
    for age in range(len(visits)):
        while change < len(changes.age) and changes.age[change] <= age:
            row, column = divmod(changes.cell[change], count)
            table[row, column] = changes.chance[change]
            change += 1
        for row in range(rows):
            for column in range(count if visits[age, row] else 0):
                worse = after[age, start_row[column]] - after[age, row]
                if after.shape[1] > graph.places:
                    worse -= after[age, graph.places + column * rows + row]
                regret = table[row, column] * worse - min(worse, 0.0)
                regret *= visits[age, row] * graph.arrival_chance[column]
                if regret >= cutoff:
                    found.append(
                        (float(age), float(row), float(column), table[row, column], regret)
                    )
                else:
                    other += regret
    return found[1:], other  # type: ignore[return-value]
