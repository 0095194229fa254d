"""Old ages in closed form, on a *plain* link: no buffer, hidden sizes, penalty or price.

There shortest remaining is optimal once the age is high enough, since no policy delivers sooner.
Under it every value is affine in the age: the slope is the expected time to the next delivery.
"""

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.chain.steps import Graph, Service
from aoi_gym.exact.solving.recording import TIE
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import helper

BEFORE, AFTER = 0, 1
SLOPE, INTERCEPT, LENGTH = range(3)  # of an `affine` array, which is [that, BEFORE or AFTER, row]


@helper
def _epoch_total(graph: Graph, service: Service, per_step: Array, total: Array) -> None:
    """The expected sum of `per_step` over the rest of the epoch, under shortest remaining."""
    gaps, idle_step = service.gaps, per_step[0]
    shorter, taken, taken_value = 0, 0.0, 0.0
    for row in range(1, len(per_step)):
        left, value = graph.rows[row].remaining, per_step[row]
        if left == 1:
            shorter, taken, taken_value = 0, 0.0, 0.0
        for index in range(len(gaps)):
            if gaps[index] >= left:
                break
            value += service.gap_chance[index] * total[BEFORE, row - gaps[index]]
        total[AFTER, row] = value
        if graph.arrivals[shorter] == left:
            taken += graph.arrival_chance[shorter]
            taken_value += graph.arrival_chance[shorter] * total[AFTER, graph.start_row[shorter]]
            shorter += 1
        total[BEFORE, row] = value + (taken_value - taken * value)
    # So far the sums stop where an update finishes. It is lost with the same chance from any row.
    idle = (graph.no_arrival * idle_step + taken_value) / (taken * (1 - service.loss))
    for row in range(1, len(per_step)):
        total[BEFORE, row] += service.loss * idle
        total[AFTER, row] += service.loss * idle
    total[BEFORE, 0], total[AFTER, 0] = idle, idle_step + idle


@helper
def fill_affine(graph: Graph, service: Service, step_value: Array, affine: Array) -> None:
    """A value is SLOPE * age + INTERCEPT. LENGTH is the slots until the next epoch begins."""
    _epoch_total(graph, service, graph.undelivered, affine[SLOPE])
    per_step = affine[LENGTH, AFTER]  # as room
    for row in range(len(per_step)):
        per_step[row] = step_value[row]
    for index in range(len(graph.moves)):  # each move adds to the age
        run = graph.moves[index]
        for move in range(run.count):
            onward = affine[SLOPE, BEFORE, run.place + move * run.parallel]
            per_step[run.node + move] += graph.move_chance[run.first + move] * run.slots * onward
    _epoch_total(graph, service, per_step, affine[INTERCEPT])
    _epoch_total(graph, service, graph.slots, affine[LENGTH])


@helper
def last_age_that_matters(graph: Graph, affine: Array, average_age: float) -> float:
    """The last age at which any switch to a longer update improves on shortest remaining."""
    slope, intercept = affine[SLOPE, AFTER], affine[INTERCEPT, AFTER]
    last, noise = 0.0, TIE * affine[LENGTH, BEFORE, 0]
    for row in range(1, len(graph.rows)):
        decides = graph.rows[row].remaining < graph.rows[row].size
        for column in range(graph.rows[row].forced, len(graph.arrivals) * decides):
            start = graph.start_row[column]
            gain = intercept[row] - intercept[start] - noise * average_age
            if gain > 0:
                last = max(last, gain / (max(slope[start] - slope[row], 0.0) + noise))
    return last


def most_regret(chain: Chain, average_age: float, entry_value: Array) -> float:
    """How much shortest remaining can lose in one epoch, from an age above the average.

    There every slot costs something and no policy delivers sooner, so all that another policy
    can gain is a better state after the delivery.
    """
    exits = chain.graph.exits
    size = chain.nodes.size[exits["node"]]
    wait = (chain.graph.entries["age"][exits["entry"]] - size).astype(float)
    return float(np.ptp(wait * (size + (wait - 1) / 2 - average_age) + entry_value[exits["entry"]]))
