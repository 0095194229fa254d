"""What a buffer adds to the chain.

A held update needs no state of its own, because any arrival replaces it. It matters only on the
*quiet* paths, on which nothing arrives until the link is free. So those are booked at the
decision, as one jump. For a transmission that ends after w slots,

    P(w) * P(no arrival in the next w slots)

leads from the node of holding an arrival to the start of that arrival, w slots late: by an exit if
the transmission got through, and by a move if it was lost. The row's own node carries all other
paths, and skipping takes both nodes. With `p`, an update that meets no arrival at all jumps in
the same way from its start to an idle wait.
"""

import numpy as np

from aoi_gym.exact.chain.steps import ENTRIES, EXITS, MOVES, NEVER, Graph, Nodes, Service, edges_of
from aoi_gym.support.arrays import Array


def add_holding(graph: Graph, nodes: Nodes, service: Service) -> Graph:
    rows, count, longest = len(graph.rows), len(graph.arrivals), int(graph.arrivals[-1])
    busy = np.flatnonzero(graph.rows["youngest"] < NEVER)[1:]
    column, row = np.repeat(np.arange(count), len(busy)), np.tile(busy, count)
    starts = np.flatnonzero(nodes.held_for) if graph.freed else np.empty(0, np.int64)
    starts = np.append(graph.start_row, starts) if graph.freed else starts

    # Each jump's node, the node whose update is in service, and the arrival held (-1: none).
    jumper = np.append(graph.places + column * rows + row, starts)
    serving, held = np.append(row, starts), np.append(column, np.full(len(starts), -1))
    wait = nodes.remaining[serving, None] - service.last + 1
    chance = service.chance * (wait > 0)
    chance *= _quiet(graph, service, np.maximum(wait, 0)) / chance.sum(axis=1, keepdims=True)
    jump, end = np.nonzero(chance)
    wait, chance, node, held = wait[jump, end], chance[jump, end], jumper[jump], held[jump]
    place = rows + 1 + np.where(held < 0, 0, held * (longest - 1) + wait)
    age = (nodes.size - nodes.remaining)[serving[jump]] + wait

    extra = np.zeros(rows * count)
    graph = graph._replace(
        slots=np.append(graph.slots, extra), undelivered=np.append(graph.undelivered, extra)
    )
    graph = _with_exits(graph, node, age, place, chance * (1 - service.loss))
    if service.loss:
        graph = _with_moves(graph, node, wait, place, chance * service.loss)
    graph.entries["live"] = _reached(graph)[graph.places + len(graph.slots) :]
    return graph


def _quiet(graph: Graph, service: Service, slots: Array) -> Array:
    if graph.no_arrival > 0:
        return graph.no_arrival**slots
    longer = np.append(np.cumsum(service.gap_chance[::-1])[::-1], 0.0)
    return longer[np.searchsorted(service.gaps, slots, "right")]


def _with_exits(graph: Graph, node: Array, age: Array, place: Array, chance: Array) -> Graph:
    known = graph.entries["age"] * graph.places + graph.entries["place"]
    keys, number = np.unique(np.append(known, age * graph.places + place), return_inverse=True)
    entries, exits = np.zeros(len(keys), ENTRIES), np.zeros(len(node), EXITS)
    entries["age"], entries["place"] = np.divmod(keys, graph.places)
    exits["node"], exits["entry"], exits["chance"] = node, number[len(known) :], chance
    graph.exits["entry"] = number[graph.exits["entry"]]
    return graph._replace(entries=entries, exits=np.append(graph.exits, exits))


def _with_moves(graph: Graph, node: Array, slots: Array, place: Array, chance: Array) -> Graph:
    moves = np.zeros(len(graph.moves) + len(node), MOVES)
    moves[: len(graph.moves)], new = graph.moves, moves[len(graph.moves) :]
    new["node"], new["place"], new["slots"], new["count"] = node, place, slots, 1
    new["first"] = len(graph.move_chance) + np.arange(len(node))
    return graph._replace(
        moves=moves,
        move_chance=np.append(graph.move_chance, chance),
        depth=max(graph.depth, 1 + int(slots.max(initial=0))),
    )


def _reached(graph: Graph) -> Array:
    """Flags the places, then the nodes, then the entries that some policy reaches.

    With periodic arrivals the others can form cycles that are better than any real one.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import

    places, rows, edges = graph.places, len(graph.rows), edges_of(graph)
    entry = places + len(graph.slots)
    count, holds = entry + len(graph.entries), np.arange(places, len(graph.slots))
    links = (
        (np.arange(places), places + np.arange(places)),
        ((holds - places) % rows, places + holds),
        (0 * graph.start_row + entry, places + graph.start_row),
        (places + edges.node, edges.place),
        (places + graph.exits["node"], entry + graph.exits["entry"]),
        (np.arange(entry, count), graph.entries["place"]),
    )
    origin, target = map(np.concatenate, zip(*links, strict=True))
    matrix = coo_array((np.ones(len(origin)), (origin, target)), shape=(count, count))
    found = np.zeros(count, bool)
    found[csgraph.breadth_first_order(matrix.tocsr(), entry, return_predecessors=False)] = True
    return found
