"""The forward pass: where a policy's epochs spend their time, age by age up to a horizon.

With the names of `chain.description`, and table[i, k] the chance to switch to arrival k in row i:

    meets[a, i] = seeds that enter at (a, i)
                  + sum over moves to i of move.chance * steps[a - move.slots, move.node]
    steps[a, start_row[k]] = arrival_chance[k] * sum over i of table[i, k] * meets[a, i]
    steps[a, i] = (no_arrival + sum over k of arrival_chance[k] * (1 - table[i, k])) * meets[a, i]
    steps[a, the node of holding k in i] = arrival_chance[k] * (1 - table[i, k]) * meets[a, i]

Several streams of probability mass run side by side, along the last axis of each array. Nothing
is subtracted, so tiny masses keep their relative accuracy and zero stays exactly zero.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.costs import NO_KINDS, NO_TABLE, Costs
from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.chain.steps import Graph
from aoi_gym.exact.scoring.decisions import Changes
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, int64


class Flow(NamedTuple):
    steps: Array  # [node, stream], summed over the ages
    switches: Array  # [row, stream]
    overflow: Array  # [place, stream]: mass that next meets an opportunity past the horizon
    table: Array  # [row, arrival]: the switch probabilities just past the horizon
    # The rest is of stream 0 alone.
    overflow_ages: Array  # [place]: times its age; with a growth rate θ, times exp(θ (age - H))
    step_ages: Array  # [node]: steps, times their age
    cost: Array  # one number: the sum of steps times the costs' table
    peaks: Array  # [age]: transmissions that end in a slot of that age, if asked for
    visits: Array  # [age, row]: `meets`, if asked for


class _Inputs(NamedTuple):
    horizon: int
    seeds: Array  # [entry, stream]
    held_for: Array  # if not empty, stream 1 is stream 0 times the slots its update was held
    cost_table: Array
    cost_kind: Array
    growth_rate: float
    finishing: Array
    end_slot: Array  # like `finishing`: the slot of the step in which that is


class _Work(NamedTuple):
    mass: Array  # [position, node, stream]: a ring over ages; `meets`, then in place `steps`
    alive: Array  # [position, node]: whether there is any
    idle: Array  # [age, stream]: a longer ring for the idle link
    begun: Array  # [2, arrival, stream]: what switches to this and all shorter ones; to this one
    runs: Array  # [row]: see `_summarise_row`
    chances: Array  # [row]: that an opportunity is skipped; and switched to


def forward_pass(
    chain: Chain,
    changes: Changes,
    horizon: int,
    seeds: Array,
    *,
    tagged: bool = False,
    costs: Costs | None = None,
    peaks: bool = False,
    visits: bool = False,
) -> Flow:
    """Push `seeds[entry, stream]` through one epoch."""
    graph, nodes, streams = chain.graph, chain.nodes, seeds.shape[1]
    rows, count, node_count = len(graph.rows), len(graph.arrivals), len(graph.slots)
    flow = Flow(
        steps=np.zeros((node_count, streams)),
        switches=np.zeros((rows, streams)),
        overflow=np.zeros((graph.places, streams)),
        table=np.zeros((rows, count)),
        overflow_ages=np.zeros(graph.places),
        step_ages=np.zeros(graph.places),
        cost=np.zeros(1),
        peaks=np.zeros(horizon + int(nodes.size.max()) + 1 if peaks else 0),
        visits=np.zeros((horizon + 1 if visits else 0, rows)),
    )
    work = _Work(
        mass=np.zeros((graph.depth, node_count, streams)),
        alive=np.zeros((graph.depth, node_count), bool),
        idle=np.zeros((min(int(chain.service.gaps[-1]), horizon) + 1, streams)),
        begun=np.zeros((2, count, streams)),
        runs=np.full((rows, 2), -1),
        chances=np.zeros((rows, 2)),
    )
    _, table, kind, _, rate = costs or (None, NO_TABLE, NO_KINDS, None, 0.0)
    end_slot = np.maximum(nodes.remaining[:, None] - chain.service.last, 0)
    held_for = nodes.held_for if tagged else NO_KINDS
    inputs = _Inputs(
        horizon=horizon,
        seeds=seeds,
        held_for=held_for,
        cost_table=table,
        cost_kind=kind,
        growth_rate=rate,
        finishing=nodes.finishing,
        end_slot=end_slot,
    )
    _push(graph, changes, inputs, work, flow)
    return flow


@in_place
def _push(graph: Graph, changes: Changes, inputs: _Inputs, work: _Work, flow: Flow) -> None:
    horizon, seeds, entries, mass = inputs.horizon, inputs.seeds, graph.entries, work.mass
    change = entry = 0
    for age in range(min(entries[0].age, horizon + 1), horizon + 2):
        while change < len(changes.age) and changes.age[change] <= age:
            row, column = divmod(changes.cell[change], len(graph.arrivals))
            flow.table[row, column], work.runs[row, 0] = changes.chance[change], -1
            change += 1
        if age > horizon:
            break
        now, waiting = age % graph.depth, work.idle[age % len(work.idle)]
        for stream in range(len(waiting)):
            mass[now, 0, stream], waiting[stream] = waiting[stream], 0.0
        work.alive[now, 0] = True
        while entry < len(entries) and entries[entry].age == age:
            _add(mass[now, entries[entry].place], 1.0, seeds[entry])
            work.alive[now, entries[entry].place] = True
            entry += 1
        _decide(graph, work, flow, age, mass[now], work.alive[now])
        _move(graph, inputs, work, flow, age, now)

    for age in range(horizon + 1, horizon + graph.depth):
        for place in range(graph.places):
            _overflow(inputs, flow, place, age, 1.0, mass[age % graph.depth, place])
    for later in range(entry, len(entries)):
        _overflow(inputs, flow, int64(entries[later].place), entries[later].age, 1.0, seeds[later])


@inlined
def _add(target: Array, factor: float, mass: Array) -> None:
    for stream in range(np.uint64(len(mass))):
        target[stream] += factor * mass[stream]


@inlined
def _overflow(
    inputs: _Inputs, flow: Flow, place: int, age: int, factor: float, mass: Array
) -> None:
    _add(flow.overflow[place], factor, mass)
    rate = inputs.growth_rate
    weight = np.exp(rate * (age - inputs.horizon)) if rate else float(age)
    flow.overflow_ages[place] += weight * factor * mass[0]


@inlined
def _summarise_row(graph: Graph, chance: Array, runs: Array, chances: Array) -> None:
    """A row's arrivals fall in three runs: the first share one switch probability, the next have
    their own, and the rest are skipped. Threshold rules have no middle run."""
    even = used = 0
    chances[0] = chances[1] = 0.0
    for column in range(len(chance)):
        even += (column == even) & (chance[column] == chance[0])
        used = column + 1 if chance[column] > 0 else used
        chances[0] += graph.arrival_chance[column] * (1 - chance[column])
        chances[1] += graph.arrival_chance[column] * chance[column]
    runs[0], runs[1] = even, used


@inlined
def _decide(graph: Graph, work: _Work, flow: Flow, age: int, mass: Array, alive: Array) -> None:
    """Turn `meets` into `steps`."""
    rows, count, table = len(graph.rows), len(graph.arrivals), flow.table
    to_first, to_own = work.begun[0], work.begun[1]
    for place in range(rows + (graph.freed > 0)):
        if not alive[place]:
            continue
        # The freed place is the idle row, given an arrival.
        row, met = place * (place < rows), mass[place]
        runs, chances = work.runs[row], work.chances[row]
        if runs[0] < 0:
            _summarise_row(graph, table[row], runs, chances)
        weight = 1.0 if place < rows else 1 / (chances[0] + chances[1])
        if chances[1] > 0:
            _add(to_first[runs[0] - 1], weight * table[row, 0], met)
            for column in range(runs[0], runs[1]):
                _add(to_own[column], weight * table[row, column], met)
            _add(flow.switches[row], weight * chances[1], met)
        if len(flow.visits):
            flow.visits[age, row] += weight * met[0]
        for column in range(count if (len(mass) > graph.places) & (row > 0) else 0):
            held = graph.arrival_chance[column] * (1 - table[row, column])
            _add(mass[graph.places + column * rows + row], held, met)
            alive[graph.places + column * rows + row] = held > 0
        stays = weight * chances[0] + graph.no_arrival * (place < rows)
        for stream in range(np.uint64(len(met))):
            met[stream] *= stays
    for column in range(count - 1, -1, -1):
        start = graph.start_row[column]
        for stream in range(mass.shape[1]):
            to_first[max(column - 1, 0), stream] += to_first[column, stream] * (column > 0)
            begun = to_first[column, stream] + to_own[column, stream]
            mass[start, stream] = graph.arrival_chance[column] * begun
            to_first[column, stream] = to_own[column, stream] = 0.0
            alive[start] |= begun > 0


@inlined
def _move(graph: Graph, inputs: _Inputs, work: _Work, flow: Flow, age: int, now: int) -> None:
    """Send `steps` on to older ages, then count and clear them."""
    mass, alive = work.mass[now], work.alive[now]
    for node in range(len(inputs.held_for)):
        carries = node < len(graph.rows) and 0 < graph.rows[node].remaining < graph.rows[node].size
        mass[node, 1] = mass[node, 1] if carries else inputs.held_for[node] * mass[node, 0]
    for index in range(len(graph.moves)):
        run = graph.moves[index]
        later, then = age + run.slots, (now + run.slots) % graph.depth
        for move in range(run.count):
            node, place = run.node + move, run.place + move * run.parallel
            if not alive[node]:
                continue
            chance = graph.move_chance[run.first + move]
            if place:
                _add(work.mass[then, place], chance, mass[node])
                work.alive[then, place] = True
            elif later <= inputs.horizon:
                _add(work.idle[later % len(work.idle)], chance, mass[node])
            else:
                _overflow(inputs, flow, place, later, chance, mass[node])

    for node in range(len(mass)):
        if not alive[node]:
            continue
        stepping = mass[node, 0]
        if (node < graph.places) & (stepping > 0):
            flow.step_ages[node] += age * stepping
            if len(inputs.cost_kind):
                flow.cost[0] += stepping * inputs.cost_table[age, inputs.cost_kind[node]]
            for end in range(inputs.finishing.shape[1] if len(flow.peaks) else 0):
                flow.peaks[age + inputs.end_slot[node, end]] += (
                    stepping * inputs.finishing[node, end]
                )
        for stream in range(np.uint64(mass.shape[1])):
            flow.steps[node, stream] += mass[node, stream]
            mass[node, stream] = 0.0
        alive[node] = False


def scatter(origin: Array, target: Array, chance: Array, mass: Array, count: int) -> Array:
    """[target, column]: the sum of chance * mass[origin, column] over the listed edges."""
    total = np.zeros((count, mass.shape[1]))
    origin, target = (np.ascontiguousarray(indices, np.int64) for indices in (origin, target))
    add_along(origin, target, np.ascontiguousarray(chance), np.ascontiguousarray(mass), total)
    return total


@in_place
def add_along(origin: Array, target: Array, chance: Array, mass: Array, total: Array) -> None:
    """Edge by edge, so `total` may be `mass`."""
    for edge in range(len(origin)):
        _add(total[target[edge]], chance[edge], mass[origin[edge]])


def into_entries(graph: Graph, steps: Array) -> Array:
    """From steps[node, stream] to the [entry, stream] that they deliver to."""
    exits = graph.exits
    return scatter(exits["node"], exits["entry"], exits["chance"], steps, len(graph.entries))
