"""The rest of an epoch in closed form, once the policy no longer depends on the age.

Every cycle passes through a *hub*: the idle link, or the start of an update. Between hubs the
rows only fall, so the whole chain reduces to a small one on the hubs.
"""

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.scoring.markov import expected_visits, reachable
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel


class Closure:
    """The chain under one table of switch probabilities, [row, arrival]."""

    def __init__(self, chain: Chain, table: Array) -> None:
        self._chain = chain
        self._begins = table * chain.size_chance
        self.leaves = self._begins.sum(axis=1)
        self._keeps = chain.no_arrival + (1 - table) @ chain.size_chance
        self._keeps[chain.start_row] = 1.0
        self._hubs = np.concatenate(([0], chain.start_row))

        visits = self._descend(np.zeros((len(table), len(self._hubs))), np.eye(len(self._hubs)))
        self._moves = self._to_hubs(visits).T.copy()
        exits = (chain.finishes * (1 - chain.loss) * self._keeps) @ visits
        self._free = free = reachable(self._moves.T, exits > 0)
        self._to_trap = self._moves[np.ix_(free, ~free)].sum(axis=1)
        self._exits = exits[free] + self._to_trap

    def follow(self, mass: Array) -> tuple[Array, Array]:
        """From mass[row, source]: the opportunities met in each row, and the mass that stalls."""
        free, inflow = self._free, self._first_hubs(mass)
        hubs = np.zeros_like(inflow)
        hubs[free] = expected_visits(self._moves[np.ix_(free, free)], self._exits, inflow[free])
        stalled = inflow[~free].sum(axis=0) + self._to_trap @ hubs[free]
        return self._descend(mass, hubs), stalled

    def follow_ages(self, mass_ages: Array, visits: Array) -> Array:
        """`visits` times their ages, given the same for the mass that they came from."""
        chain, steps = self._chain, self.steps(visits)
        aged = mass_ages.copy()
        _add_ageing(chain, steps, aged)
        return self.follow(aged)[0]

    def steps(self, visits: Array) -> Array:
        return self._keeps[:, None] * visits

    def rows_met(self, mass: Array) -> Array:
        """Flags the rows that `mass` can ever reach, stalled or not."""
        mass = (mass.sum(axis=1, keepdims=True) > 0).astype(float)
        hubs = reachable(self._moves, self._first_hubs(mass)[:, 0] > 0)
        return self._descend(mass, hubs[:, None].astype(float))[:, 0] > 0

    def _first_hubs(self, mass: Array) -> Array:
        inflow = self._to_hubs(self._descend(mass, np.zeros((len(self._hubs), mass.shape[1]))))
        return inflow + mass[self._hubs]

    def _descend(self, mass: Array, hubs: Array) -> Array:
        visits = mass.copy()
        visits[self._hubs] = hubs
        _fall(self._chain, self._keeps, visits)
        return visits

    def _to_hubs(self, visits: Array) -> Array:
        ends_idle = self._chain.loss * self._chain.finishes
        ends_idle[0] = 1.0
        return np.vstack(((ends_idle * self._keeps) @ visits, self._begins.T @ visits))


@kernel
def _fall(chain: Chain, keeps: Array, visits: Array) -> None:
    for row in range(len(keeps) - 1, 0, -1):
        for index in range(chain.short_gaps[row]):
            target, chance = row - chain.gaps[index], keeps[row] * chain.gap_chance[index]
            for source in range(visits.shape[1]):
                visits[target, source] += chance * visits[row, source]


@kernel
def _add_ageing(chain: Chain, steps: Array, aged: Array) -> None:
    """Credit each step's gap to the row that it ends in, if it stays in the epoch."""
    for row in range(len(steps)):
        for index in range(len(chain.gaps)):
            gap = chain.gaps[index]
            busy = gap < chain.remaining[row]
            chance = chain.gap_chance[index] * (1.0 if busy or row == 0 else chain.loss)
            for source in range(steps.shape[1]):
                aged[row - gap if busy else 0, source] += chance * gap * steps[row, source]
