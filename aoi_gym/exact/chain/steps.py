"""From each node to the next opportunity, by the slot rules.

A node has `remaining` r and `size` s, so its update is u = s - r slots old. The next opportunity
comes in d slots, and the transmission ends after w slots:

    w > d               a move to the row (r - d, s), d slots older
    w <= d, lost        a move to the idle link, d slots older
    w <= d, delivered   an exit to the idle link at age u + d

With a buffer, a node that `stops` leaves out the paths on which the link falls free with no
arrival in that slot. What happens on those depends on the held update: see `holding.py`.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.policies.layout import Layout
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined

# `count` moves from consecutive nodes, to consecutive places or, if not `parallel`, all to one.
# Their chances begin at move_chance[first].
MOVES = np.dtype(
    [(name, np.int32) for name in ("node", "place", "count", "first", "parallel")]
    + [("slots", np.int64)],
    align=True,
)
EXITS = np.dtype([("node", np.int32), ("entry", np.int32), ("chance", np.float64)])
# `live` is false for an entry that no policy reaches.
ENTRIES = np.dtype([("age", np.int64), ("place", np.int32), ("live", np.int32)])
ROWS = np.dtype(
    [
        (name, np.int32)
        for name in (
            "remaining",
            "size",
            "youngest",  # of the ages at which it decides; none is as old for a row that never does
            "forced",  # how many of the shortest arrivals are provably best taken
        )
    ]
)
NEVER = 2**31 - 1


class Service(NamedTuple):
    last: Array  # the values of `remaining` in which an update can end
    chance: Array  # of each, for an update just begun
    loss: float
    gaps: Array  # between opportunities
    gap_chance: Array


class Nodes(NamedTuple):
    """Of each place's own node. Times are expected slots, within the step."""

    remaining: Array
    size: Array
    held_for: Array  # slots, for a node that starts a held update
    row: Array  # the one with the same `remaining` and `size`
    stops: Array
    finishing: Array  # [node, service.last]: the chance that the transmission ends there
    airtime: Array
    base_age: Array  # the step's summed age is age * Graph.undelivered + base_age


class Graph(NamedTuple):
    """What the passes need. With a buffer, the node of holding arrival k in row i follows the
    places' own nodes, at places + k * rows + i."""

    rows: Array
    places: int
    freed: int  # the place of a link that falls free just as an update arrives; 0 if not needed
    arrivals: Array
    arrival_chance: Array  # that an opportunity holds each
    no_arrival: float
    start_row: Array  # by arrival
    slots: Array  # by node: the length of its step
    undelivered: Array  # by node: the part of that before any delivery
    moves: Array
    move_chance: Array
    depth: int  # no move to a place other than idle is as long
    exits: Array
    entries: Array  # by rising age; the first is the reset


def tabulate(
    layout: Layout,
    rows: int,
    arrival_chance: Array,
    no_arrival: float,
    priced: bool,
    service: Service,
) -> tuple[Nodes, Graph]:
    """After the rows, a buffer has the freed place, an idle wait, and each held update's start."""
    (sizes, heights), arrivals = layout.blocks(), layout.arrivals
    places = rows + (2 + len(arrivals) * (int(arrivals[-1]) - 1) if layout.buffer else 0)
    whole, real = np.zeros((5, places), np.int64), np.zeros((6, places))
    finishing = np.zeros((places, len(service.last)))
    nodes = Nodes(
        remaining=whole[0],
        size=whole[1],
        held_for=whole[2],
        row=whole[3],
        stops=whole[4],
        finishing=finishing,
        airtime=real[0],
        base_age=real[1],
    )
    # Most of this room is never touched, and so takes no memory.
    most, ages = places * len(service.gaps), 1 + len(service.gaps) * int(sizes[-1])
    moves, move_chance = np.empty(2 * most, MOVES), np.empty(2 * most)
    exits, entries = np.empty(most, EXITS), np.zeros(ages, ENTRIES)
    head = (
        np.empty(rows, ROWS),
        places,
        rows if layout.buffer and no_arrival > 0 else 0,
        arrivals,
        arrival_chance,
        no_arrival,
        arrivals.copy(),
        real[2],
        real[3],
    )
    graph = Graph(*head, moves, move_chance, 0, exits, entries)
    blocks = (sizes, heights, layout.least_age, layout.buffer, priced)
    runs, chances, depth, deliveries, ages = _trace_steps(graph, nodes, service, blocks, real[4:])
    filled = (moves[:runs], move_chance[:chances], depth, exits[:deliveries], entries[:ages])
    return nodes, Graph(*head, *filled)


Blocks = tuple[Array, Array, int, bool, bool]


@inlined
def _number_nodes(graph: Graph, nodes: Nodes, blocks: Blocks) -> None:
    sizes, heights, least_age, buffer, priced = blocks
    rows, arrivals, bernoulli = graph.rows, graph.arrivals, graph.no_arrival > 0
    remaining, size, held_for, own_row, stops = nodes[:5]
    longest, row = arrivals[-1], 0
    rows[0].remaining, rows[0].size, rows[0].youngest = 0, 0, least_age
    rows[0].forced = 0 if priced else len(arrivals)
    graph.entries[0].age, graph.entries[0].live = least_age, 1
    for block in range(len(sizes)):
        below, shorter = row, 0
        for left in range(1, heights[block] + 1):
            row, elapsed = row + 1, sizes[block] - left
            remaining[row], size[row], own_row[row] = left, sizes[block], row
            stops[row] = buffer & ((elapsed > 0) | bernoulli)
            shorter += arrivals[shorter] == left
            youngest = max(least_age, elapsed + 1) if buffer else least_age + elapsed
            record = rows[row]
            record.remaining, record.size, record.forced = (
                left,
                sizes[block],
                0 if buffer else shorter,
            )
            record.youngest = youngest if left < heights[block] else NEVER
        for column in range(len(arrivals)):
            wait = sizes[block] - arrivals[column]
            if wait == 0:
                graph.start_row[column] = row
            elif buffer & (wait > 0) & (wait < longest):
                node = len(rows) + 1 + column * (longest - 1) + wait
                remaining[node], size[node], held_for[node] = arrivals[column], sizes[block], wait
                own_row[node], stops[node] = below + arrivals[column], bernoulli


@in_place
def _trace_steps(
    graph: Graph, nodes: Nodes, service: Service, blocks: Blocks, ends: Array
) -> tuple[int, int, int, int, int]:
    """Fill in the moves, exits and entries, and return the counts and the depth.

    `ends` is room for each node's chances to end idle, and busy.
    """
    gaps, moves, exits, entries = service.gaps, graph.moves, graph.exits, graph.entries
    _number_nodes(graph, nodes, blocks)
    largest = blocks[0][-1]
    runs = chances = depth = deliveries = first_entry = 0
    # With `p` the wait so far says nothing. With gaps a held update starts within one.
    remembers = graph.no_arrival == 0
    for index in range(len(gaps)):
        gap = gaps[index]
        # Entry ages lie within `largest` of a gap. They are numbered as if all were met.
        first_entry += min(gap - gaps[index - 1], largest) if index else 1
        for node in range(graph.places):
            waited = nodes.held_for[node] * remembers
            ends[0, node], ends[1, node], delivers = _step(
                graph, nodes, service, node, index, waited
            )
            if delivers > 0:
                ahead = nodes.size[node] - nodes.remaining[node] - waited
                entries[first_entry + ahead].age, delivery = ahead + gap, exits[deliveries]
                delivery.node, delivery.entry, delivery.chance = node, first_entry + ahead, delivers
                deliveries += 1
        for busy in range(2):
            follows = False
            for node in range(graph.places):
                if ends[busy, node] > 0:
                    span = gap - nodes.held_for[node] * remembers
                    place = nodes.row[node] - span if busy else graph.freed * (nodes.size[node] > 0)
                    run = moves[runs - follows]
                    if follows & (span == run.slots) & (place == run.place + busy * run.count):
                        run.count += 1
                    else:
                        run, runs, depth = moves[runs], runs + 1, max(depth, span * (place > 0))
                        run.node, run.place, run.count, run.first = node, place, 1, chances
                        run.parallel, run.slots = busy, span
                    graph.move_chance[chances] = ends[busy, node]
                    chances += 1
                follows = ends[busy, node] > 0

    ages = 1
    for entry in range(1, len(entries)):  # `live` holds the new number meanwhile
        entries[entry].live = ages
        if entries[entry].age:
            entries[ages].age, entries[ages].place = entries[entry].age, graph.freed
            ages += 1
    for index in range(deliveries):
        exits[index].entry = entries[exits[index].entry].live
    for entry in range(ages):
        entries[entry].live = 1
    return runs, chances, depth + 1, deliveries, ages


@inlined
def _step(
    graph: Graph, nodes: Nodes, service: Service, node: int, index: int, waited: int
) -> tuple[float, float, float]:
    """Add one gap to the node's times. Returns its chances to end idle, busy, and delivered."""
    left, loss, length = nodes.remaining[node], service.loss, float(service.gaps[index] - waited)
    if length <= 0:
        return 0.0, 0.0, 0.0
    likely, longer, unfinished, arrives = service.gap_chance[index], 0.0, 0.0, 0.0
    if left == 0:
        graph.slots[node] += likely * length
        graph.undelivered[node] += likely * length
        nodes.base_age[node] += likely * length * (length - 1) / 2
        return likely, 0.0, 0.0
    for other in range(len(service.gaps) if waited else 0):
        longer += service.gap_chance[other] * (service.gaps[other] > waited)
    for end in range(len(service.last)):
        unfinished += service.chance[end] * (service.last[end] <= left)
    for column in range(len(graph.arrivals) if graph.freed else 0):
        arrives += graph.arrival_chance[column]
    likely /= unfinished * (longer if waited else 1.0)

    busy = free = 0.0
    for end in range(len(service.last)):
        needed = float(left - service.last[end] + 1)
        if needed > 0:
            chance, sent = likely * service.chance[end], min(needed, length)
            lasts = sent if nodes.stops[node] else length
            graph.slots[node] += chance * lasts
            graph.undelivered[node] += chance * (sent + loss * (lasts - sent))
            nodes.airtime[node] += chance * sent
            fresh = (1 - loss) * (lasts - sent) * (nodes.size[node] - left)
            nodes.base_age[node] += chance * (lasts * (lasts - 1) / 2 + fresh)
            busy += chance * (needed > length)
            nodes.finishing[node, end] += chance * (needed <= length)
            free += chance * (needed <= length) * (lasts == length)
    free *= arrives if graph.freed else 1.0
    return free * loss, busy, free * (1 - loss)


class Edges(NamedTuple):
    """The moves, one by one."""

    node: Array
    place: Array
    slots: Array
    chance: Array


def edges_of(graph: Graph) -> Edges:
    runs = graph.moves
    node, place, parallel, slots, first = (
        np.repeat(runs[name], runs["count"]).astype(np.int64)
        for name in ("node", "place", "parallel", "slots", "first")
    )
    offset = np.arange(len(node)) - first
    return Edges(node + offset, place + offset * parallel, slots, graph.move_chance)
