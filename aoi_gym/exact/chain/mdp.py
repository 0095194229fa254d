"""`to_mdp`: the link as explicit matrices, for outside solvers."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.link import Link, opportunities, require_link
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.compiled import inlined, kernel
from aoi_gym.support.errors import LimitError
from aoi_gym.transition import advance

MAX_ENTRIES = 40_000_000
_advance = inlined(advance)


@dataclass(frozen=True)
class MDP:
    """One step is one slot, and the age stops growing at `max_age`.

    Attributes:
        states: One row a state: (age, remaining, size, arrival). With `gaps` a fifth column
            holds the slots since the last arrival, which is 0 whenever there is a decision.
        costs: The age of each state.
        transitions: A sparse [state, next state] matrix for skip, and one for switch.
        initial: The distribution of the state after a reset.
    """

    states: Array
    costs: Array
    transitions: tuple[csr_array, csr_array]
    initial: Array


def to_mdp(link: Link, max_age: int) -> MDP:
    """Build the MDP on the states that some policy reaches.

    The cap makes it an approximation: its optimum is below `solve(link)`'s, by little only if
    ages near `max_age` are rare.
    """
    max_age = whole_number("max_age", max_age, least=require_link(link).max_size)
    sizes = link.sizes.support
    gaps, gap_chance, filled = opportunities(link)
    shape = (max_age + 1, 1 + int(sizes.sum()), len(sizes) + 1, int(gaps[-1]))
    entries = shape[0] * shape[1] * (shape[2] + shape[3] - 1) * shape[2]
    if entries > MAX_ENTRIES:
        raise LimitError(
            f"{link} with max_age={max_age} needs up to {entries:,} matrix entries, and the limit "
            f"is {MAX_ENTRIES:,}; lower max_age, or use solve, which needs no matrices"
        )
    pmf = np.zeros(gaps[-1])
    pmf[gaps - 1] = gap_chance
    hazard = filled * pmf / np.cumsum(pmf[::-1])[::-1]
    first = np.concatenate(([1 - filled], filled * link.sizes.probabilities))
    states, moves, chances = _explore(
        sizes, link.sizes.probabilities, hazard, first, link.loss, max_age
    )

    order = np.lexsort(states.T[::-1])
    rank = np.argsort(order)
    initial = np.zeros(len(states))
    initial[rank[: np.count_nonzero(first)]] = first[first > 0]

    def matrix(action: int) -> csr_array:
        source, _, target = moves[moves[:, 1] == action].T
        indices = (rank[source].astype(np.int32), rank[target].astype(np.int32))
        return csr_array((chances[moves[:, 1] == action], indices), shape=(len(states),) * 2)

    states = states[order, : 4 if link.gaps is None else 5]
    return MDP(states, states[:, 0].astype(float), (matrix(0), matrix(1)), initial)


@kernel
def _explore(
    sizes: Array, size_chance: Array, hazard: Array, first: Array, loss: float, max_age: int
) -> tuple[Array, Array, Array]:
    """Breadth first from the reset states: states, (state, action, next state) and chances."""
    arrivals = np.concatenate((np.zeros(1, np.int64), sizes))
    states = [(sizes[0], 0, 0, arrivals[k], 0) for k in range(len(first)) if first[k] > 0]
    number = {states[index]: index for index in range(len(states))}
    moves, chances = [], []
    source = 0
    while source < len(states):
        age, remaining, size, arrival, waited = states[source]
        for action in range(2):
            # Loss is hidden until the update finishes, so drawing it anew each slot is the same.
            for lost in range(2 if loss else 1):
                then = _advance(age, remaining, size, lost == 1, arrival, lost == 1, action == 1)
                for k in range(len(arrivals)):
                    chance = hazard[waited] * size_chance[k - 1] if k else 1 - hazard[waited]
                    if chance > 0:
                        since = 0 if k or len(hazard) == 1 else waited + 1
                        state = (min(then[0], max_age), then[1], then[2], arrivals[k], since)
                        if state not in number:
                            number[state] = len(states)
                            states.append(state)
                        moves.append((np.int32(source), np.int32(action), np.int32(number[state])))
                        chances.append(chance * (loss if lost else 1 - loss))
        source += 1
    return np.array(states), np.array(moves), np.array(chances)
