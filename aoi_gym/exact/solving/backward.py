"""The backward pass: the best way through one epoch, age by age from a horizon down.

Given a trial average cost J and a value h for each entry, with the names of `chain.description`:

    after[a, n]  = cost(a, n) - J * slots[n] + sum of exit.chance * h[exit.entry]
                   + sum of move.chance * before[a + move.slots, move.place]
    before[a, i] = no_arrival * after[a, i]
                   + sum over k of arrival_chance[k] * min(after[a, start_row[k]], skip[a, i, k])
    skip[a, i, k] = after[a, i], plus after[a, the node of holding k in i] if there is a buffer

The result is F = before[entry.age, entry.place]; the optimum has F = h. Beside each value the pass
carries the slots until the epoch ends, which is minus its derivative in J.

Without a buffer a shorter update is never worse to begin: its sender can copy every later move of
the other. So a row switches to the first `cut` arrivals, and the sum over k is a prefix sum. Lower
bounds do not rest on that, since they use the rising envelope of the start values.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.costs import Costs
from aoi_gym.exact.chain.steps import Graph
from aoi_gym.exact.solving.recording import Record, record_age
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, int64

VALUE, SLOTS = 0, 1


class PastHorizon(NamedTuple):
    """By place, before[a] past the horizon H: (slope * a + value) * exp(growth_rate * (a - H))."""

    slope: Array
    value: Array
    slots: Array


class Plan(NamedTuple):
    """What a pass is to do."""

    horizon: int
    with_slots: bool = False
    slack: float = 0.0  # added to every old value
    # If above 0, repeat the horizon's age until `PastHorizon` equals its result.
    settle_to: float = 0.0
    most_repeats: int = 0


class Work(NamedTuple):
    """A pass's arrays. A part is VALUE or SLOTS."""

    step_value: Array  # [node]: the terms of `after` that do not depend on the age
    after: Array  # [part, node]
    before: Array  # [2 * position + part, place], a ring over ages
    idle: Array  # [part, age]: `before` of the idle link, which long gaps need from further off
    prefix: Array  # four sums over the arrivals
    cuts: Array  # [row]: how many arrivals it switches to
    entry: Array  # [part, entry]: the result

    @classmethod
    def of(cls, graph: Graph, horizon: int) -> "Work":
        nodes = np.zeros((3, len(graph.slots)))
        return cls(
            step_value=nodes[0],
            after=nodes[1:],
            before=np.zeros((2 * graph.depth, graph.places)),
            idle=np.empty((2, horizon + 1)),
            prefix=np.zeros((4, len(graph.arrivals) + 2)),
            cuts=np.zeros(len(graph.rows), np.int32),
            entry=np.empty((2, len(graph.entries))),
        )


@inlined
def set_step_values(
    graph: Graph, costs: Costs, average_cost: float, entry_value: Array, step_value: Array
) -> None:
    for node in range(len(step_value)):
        base = costs.base[node] if node < graph.places else 0.0
        step_value[node] = base - average_cost * graph.slots[node]
    for index in range(len(graph.exits)):
        delivery = graph.exits[index]
        step_value[delivery.node] += delivery.chance * entry_value[delivery.entry]


@in_place
def backward_pass(
    graph: Graph,
    costs: Costs,
    average_cost: float,
    entry_value: Array,
    beyond: PastHorizon,
    plan: Plan,
    work: Work,
    record: Record,
) -> bool:
    """Fill `work.entry`, and `record`. Returns whether `beyond` settled, if it was asked to."""
    set_step_values(graph, costs, average_cost, entry_value, work.step_value)
    before, entries, rate = work.before, graph.entries, costs.growth_rate
    age, repeats, settled = plan.horizon, 0, plan.settle_to == 0
    now, next_entry = int64(0), len(entries) - 1
    while age >= entries[0].age:
        for slot in range(2, 2 * graph.depth if age == plan.horizon else 0):
            for place in range(graph.places):
                before[slot, place] = _value_beyond(
                    beyond, plan, rate, slot & 1, place, age + (slot >> 1)
                )
        value, slots = before[2 * now], before[2 * now + 1]
        _look_ahead(graph, costs, beyond, plan, work, age, now)
        if len(graph.slots) > graph.places:
            _decide_with_buffer(graph, work.after, value, slots, plan.with_slots)
        else:
            _decide(graph, work, value, slots, plan.with_slots, record.rule_ages > 0)

        if not settled:
            settled = _take_as_beyond(beyond, value, slots, average_cost, plan.settle_to)
            repeats += 1
            if repeats > plan.most_repeats:
                return False
            if not settled:
                continue
        work.idle[VALUE, age], work.idle[SLOTS, age] = value[0], slots[0]
        while next_entry >= 0 and entries[next_entry].age >= age:
            place, then = int64(entries[next_entry].place), entries[next_entry].age
            for part in range(2):
                known = before[2 * now + part, place]
                work.entry[part, next_entry] = (
                    known if then == age else _value_beyond(beyond, plan, rate, part, place, then)
                )
            next_entry -= 1
        epoch = graph.slots[0] + (0.0 if rate else beyond.slots[0])
        record_age(graph, record, age, work.after[VALUE], work.cuts, average_cost * epoch)
        age, now = age - 1, (now if now else graph.depth) - 1
    return True


@inlined
def _value_beyond(
    beyond: PastHorizon, plan: Plan, rate: float, part: int, place: int, age: int
) -> float:
    value = (
        beyond.slots[place]
        if part
        else beyond.slope[place] * age + beyond.value[place] + plan.slack
    )
    return value * np.exp(rate * (age - plan.horizon)) if rate else value


@inlined
def _take_as_beyond(
    beyond: PastHorizon, value: Array, slots: Array, average_cost: float, tolerance: float
) -> bool:
    """Returns whether `beyond` was the same already."""
    same = True
    for place in range(len(value)):
        scale = abs(value[place]) + average_cost * slots[place]
        same &= abs(value[place] - beyond.value[place]) <= tolerance * scale
        beyond.value[place], beyond.slots[place] = value[place], slots[place]
    return same


@inlined
def _look_ahead(
    graph: Graph, costs: Costs, beyond: PastHorizon, plan: Plan, work: Work, age: int, now: int
) -> None:
    """The formula for `after`, at one age."""
    step_value, after, before, idle = work[:4]
    weight, step_slots, chance = costs.weight, graph.slots, graph.move_chance
    for node in range(len(step_value)):
        after[VALUE, node] = age * weight[node] + step_value[node]
    for node in range(len(costs.kind)):
        after[VALUE, node] += costs.table[age, costs.kind[node]]
    for node in range(len(step_value) if plan.with_slots else 0):
        after[SLOTS, node] = step_slots[node]
    for part in range(1 + plan.with_slots):
        for index in range(len(graph.moves)):
            run = graph.moves[index]
            # Unsigned indices spare numba's check for negative ones, so the loops vectorise.
            origin, place, first = np.uint64(run.node), np.uint64(run.place), np.uint64(run.first)
            then = now + run.slots
            then = 2 * (then - graph.depth if then >= graph.depth else then) + part
            if run.parallel:
                for move in range(np.uint64(run.count)):
                    after[part, origin + move] += chance[first + move] * before[then, place + move]
                continue
            if place:
                value = before[then, place]
            elif age + run.slots <= plan.horizon:
                value = idle[part, age + run.slots]
            else:
                value = _value_beyond(
                    beyond, plan, costs.growth_rate, part, int64(0), age + run.slots
                )
            for move in range(np.uint64(run.count)):
                after[part, origin + move] += chance[first + move] * value


@inlined
def _decide(
    graph: Graph, work: Work, value: Array, slots: Array, with_slots: bool, for_rule: bool
) -> None:
    """The formula for `before` without a buffer. envelope[k + 1] is that of arrival k."""
    after, prefix, cuts = work.after, work.prefix, work.cuts
    envelope, taken_value, taken_slots, skipped = prefix[0], prefix[1], prefix[2], prefix[3]
    count, one = len(graph.arrivals), np.uint64(1)
    envelope[0], envelope[count + 1], skipped[count] = -np.inf, np.inf, graph.no_arrival
    for column in range(count - 1, -1, -1):
        envelope[column + 1] = min(envelope[column + 2], after[VALUE, graph.start_row[column]])
        skipped[column] = skipped[column + 1] + graph.arrival_chance[column]
    for column in range(count):
        start, chance = graph.start_row[column], graph.arrival_chance[column]
        begun = after[VALUE, start] if for_rule else envelope[column + 1]
        taken_value[column + 1] = taken_value[column] + chance * begun
        taken_slots[column + 1] = taken_slots[column] + chance * after[SLOTS, start]

    for row in range(np.uint64(len(cuts))):
        # The cut of the age before nearly always still holds, so these branches predict well.
        skip, cut = after[VALUE, row], np.uint64(np.uint32(cuts[row]))
        if (envelope[cut + one] < skip) | (envelope[cut] > skip):
            while envelope[cut + one] < skip:
                cut += one
            while envelope[cut] > skip:
                cut -= one
            cuts[row] = cut
        value[row] = taken_value[cut] + skipped[cut] * skip
    for row in range(np.uint64(len(cuts) if with_slots else 0)):
        cut = np.uint64(cuts[row])
        slots[row] = taken_slots[cut] + skipped[cut] * after[SLOTS, row]


@inlined
def _decide_with_buffer(
    graph: Graph, after: Array, value: Array, slots: Array, with_slots: bool
) -> None:
    """The formula for `before`. The places that are not rows have no choice to make."""
    rows = np.uint64(len(graph.rows))
    for place in range(graph.places):
        weight = graph.no_arrival if place < rows else 1.0
        value[place], slots[place] = weight * after[VALUE, place], weight * after[SLOTS, place]
    arrives = met_value = met_slots = 0.0
    for column in range(len(graph.arrivals)):
        start, chance = graph.start_row[column], graph.arrival_chance[column]
        begun, begun_slots = after[VALUE, start], after[SLOTS, start]
        hold = np.uint64(graph.places + column * len(graph.rows))
        for row in range(rows):
            skip = after[VALUE, row] + after[VALUE, hold + row]
            value[row] += chance * (begun if begun < skip else skip)
        for row in range(rows if with_slots else np.uint64(0)):
            skip = after[VALUE, row] + after[VALUE, hold + row]
            skip_slots = after[SLOTS, row] + after[SLOTS, hold + row]
            slots[row] += chance * (begun_slots if begun < skip else skip_slots)
        arrives += chance
        met_value += chance * min(begun, after[VALUE, 0])
        met_slots += chance * (begun_slots if begun < after[VALUE, 0] else after[SLOTS, 0])
    if graph.freed:
        value[graph.freed], slots[graph.freed] = met_value / arrives, met_slots / arrives
