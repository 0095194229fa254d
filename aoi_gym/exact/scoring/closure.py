"""The rest of an epoch in closed form, once the policy no longer depends on the age.

Every cycle passes through a *hub*: the idle link, or the start of an update. Between hubs the
rows only fall, so the whole chain reduces to a small one on the hubs.

`visits` here are the forward pass's `meets` summed over the ages; a start row's are its `steps`.
"""

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.chain.steps import edges_of
from aoi_gym.exact.scoring.forward import add_along, scatter
from aoi_gym.exact.scoring.markov import expected_visits, long_run_classes, reachable
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

_MAX_TABLE = 100_000_000


class Closure:
    """The chain under one table of switch probabilities, [row, arrival].

    With a `growth_rate` θ, a move of d slots weighs exp(θ d) as much.
    """

    def __init__(self, chain: Chain, table: Array, growth_rate: float = 0.0) -> None:
        graph, self._chain = chain.graph, chain
        places, rows, edges = graph.places, len(graph.rows), edges_of(graph)
        self._begins = np.zeros((places, len(graph.arrivals)))
        self._begins[:rows] = table * graph.arrival_chance
        self._begins[graph.start_row] = 0.0
        held, keeps = (1 - table) * graph.arrival_chance, np.ones(places)
        keeps[:rows] = graph.no_arrival + held.sum(axis=1)
        keeps[graph.start_row] = 1.0
        if graph.freed:  # the idle row, given an arrival
            arrives = graph.arrival_chance.sum()
            self._begins[graph.freed], keeps[graph.freed] = (
                self._begins[0] / arrives,
                held[0].sum() / arrives,
            )
        self.leaves = self._begins[:rows].sum(axis=1)
        # By node: the place that leads to it, and with what chance.
        self._home = np.append(np.arange(places), np.arange(len(graph.slots) - places) % rows)
        self._share = np.append(keeps, held.T.ravel() if chain.link.buffer else [])

        origin, self._slots = self._home[edges.node], edges.slots
        chance = edges.chance * self._share[edges.node] * np.exp(growth_rate * edges.slots)
        self._edges = (origin, edges.place, chance)
        is_hub = np.zeros(places, bool)
        is_hub[0] = is_hub[graph.start_row] = is_hub[edges.place[edges.place >= rows]] = True
        self._hubs, self._hub_number = np.flatnonzero(is_hub), np.cumsum(is_hub) - 1
        if (size := len(self._hubs) * max(places, len(self._hubs) ** 2 // 100)) > _MAX_TABLE:
            raise LimitError(
                f"the link {chain.link} is too large to score a policy exactly: its old ages need "
                f"a table of {size:,} (limit {_MAX_TABLE:,}); use longer slots, or simulate"
            )
        ends = is_hub[edges.place]
        falling = np.flatnonzero(~ends)
        falling = falling[np.argsort(-origin[falling], kind="stable")]
        self._falls = (origin[falling], edges.place[falling], chance[falling])
        self._returns = (origin[ends], self._hub_number[edges.place[ends]], chance[ends])

        self._from_hubs = visits = self._descend(
            np.zeros((places, len(self._hubs))), np.eye(len(self._hubs))
        )
        self._moves = self._to_hubs(visits).T.copy()
        delivers = self._share[graph.exits["node"]] * graph.exits["chance"]
        exits = np.bincount(self._home[graph.exits["node"]], delivers, places) @ visits
        self._free = free = reachable(self._moves.T, exits > 0)
        self._to_trap = self._moves[np.ix_(free, ~free)]
        self._exits = exits[free] + self._to_trap.sum(axis=1)

    def follow(self, mass: Array) -> tuple[Array, Array]:
        """From mass[place, stream]: the visits, and by hub the mass that stalls there."""
        free, inflow = self._free, self._first_hubs(mass)
        hubs, stalled = np.zeros_like(inflow), np.zeros_like(inflow)
        hubs[free] = expected_visits(self._moves[np.ix_(free, free)], self._exits, inflow[free])
        stalled[~free] = inflow[~free] + self._to_trap.T @ hubs[free]
        return self._descend(mass, hubs), stalled

    def follow_ages(self, mass_ages: Array, visits: Array) -> Array:
        """`visits` times their ages, given the same for the mass that they came from."""
        origin, target, chance = self._edges
        ageing = scatter(origin, target, chance * self._slots, visits, len(visits))
        return self.follow(mass_ages + ageing)[0]

    def follow_growing(self, mass: Array) -> Array | None:
        """The visits under the growth rate, or None if they are infinite."""
        inflow = self._first_hubs(mass)
        met = reachable(self._moves, inflow[:, 0] > 0)
        moves, hubs = self._moves[np.ix_(met, met)], np.zeros_like(inflow)
        hubs[met] = expected_visits(moves, 1 - moves.sum(axis=1), inflow[met])
        # A positive solution exists just if the weights that return to the hubs shrink.
        finite = np.isfinite(hubs).all() and (hubs[met] > 0).all()
        return self._descend(mass, hubs) if finite else None

    def follow_held(self, mass: Array, visits: Array) -> Array:
        """`visits` times the slots that their update was held, given the same for the mass."""
        rows, held_for = len(self._chain.graph.rows), self._chain.nodes.held_for
        tagged = np.vstack((mass[:rows], held_for[rows:, None] * visits[rows:]))
        tagged[0] = 0.0
        return self._descend(tagged, tagged[self._hubs])

    def steps(self, visits: Array) -> Array:
        return self._share[:, None] * visits[self._home]

    def rows_met(self, mass: Array) -> Array:
        """Flags the rows that `mass` can ever reach, stalled or not."""
        mass = (mass.sum(axis=1, keepdims=True) > 0).astype(float)
        hubs = reachable(self._moves, self._first_hubs(mass)[:, 0] > 0)
        met, graph = self._descend(mass, hubs[:, None].astype(float))[:, 0] > 0, self._chain.graph
        met[0] |= met[graph.freed]
        return met[: len(graph.rows)]

    def stalled_airtime(self, stalled: Array) -> float:
        """The long-run share of slots that send, for mass that has stalled at these hubs."""
        graph, keeps = self._chain.graph, self._share[: self._chain.graph.places]
        sent, slots = (
            (keeps * times) @ self._from_hubs
            for times in (self._chain.nodes.airtime, graph.slots[: graph.places])
        )
        classes, _ = long_run_classes(self._moves, 0 * stalled, stalled / stalled.sum())
        return sum(chance * (weights @ sent) / (weights @ slots) for chance, weights in classes)

    def _first_hubs(self, mass: Array) -> Array:
        inflow = self._to_hubs(self._descend(mass, np.zeros((len(self._hubs), mass.shape[1]))))
        return inflow + mass[self._hubs]

    def _descend(self, mass: Array, hubs: Array) -> Array:
        visits = mass.copy()
        visits[self._hubs] = hubs
        add_along(*self._falls, visits, visits)
        return visits

    def _to_hubs(self, visits: Array) -> Array:
        hubs = scatter(*self._returns, visits, len(self._hubs))
        hubs[self._hub_number[self._chain.graph.start_row]] += self._begins.T @ visits
        return hubs
