"""All the slots that were played, and the values that fit them.

A slot is kept as (afterstate s, cost c, the afterstates s' that were open in the next slot). Equal
ones are counted, not repeated. Replaying them all moves each value towards

    V(s) = mean over its slots of [ c + min V(s') ] - g,

where g keeps the mean of V at 0, and so comes to be the greedy policy's average cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.afterstate.table import MIXER, NEXT, NO_ACTION, SINCE
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place

_STEP_SIZE = 0.8  # below 1, so that a periodic link settles
_SETTLED = 1e-5  # of the mean cost
_MOST_REPLAYS, _MOST_WORK = 5000, 300_000_000


class Experience(NamedTuple):
    states: Array
    options: Array  # [slot, action]
    clocks: Array  # [slot, (now, next)]: slots since an arrival, where the keys leave that out
    costs: Array  # summed
    counts: Array

    @classmethod
    def joined(cls, parts: "list[Experience]") -> "Experience":
        states, options, clocks, costs, counts = map(np.concatenate, zip(*parts, strict=True))
        keys = states + NEXT * options[:, 0] + options[:, 1:] @ MIXER[: options.shape[1] - 1]
        keys += SINCE * (clocks[:, 0] + NEXT * clocks[:, 1])
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        sums = (np.bincount(which, values, len(first)) for values in (costs, counts))
        return cls(states[first], options[first], clocks[first], *sums)

    def with_clocks(self, matter: bool) -> "Experience":
        """With the time since an arrival as a part of each state, or forgotten."""
        options = self.options.copy()
        options[:, 0] += matter * SINCE * self.clocks[:, 1]
        states = self.states + matter * SINCE * self.clocks[:, 0]
        keyed = self._replace(states=states, options=options, clocks=0 * self.clocks)
        return Experience.joined([keyed]) if self.clocks.any() else keyed


def fitted_values(
    experience: Experience, first_guess: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """The sorted keys and their values; `inf` for one whose every slot leads out of the table."""
    order = np.argsort(experience.states, kind="stable")
    states, options, _, costs, counts = (column[order] for column in experience)
    keys, starts = np.unique(states, return_index=True)
    at = np.minimum(np.searchsorted(keys, options), len(keys) - 1)
    following = np.where((keys[at] == options) & (options != NO_ACTION), at, len(keys))
    following = following.astype(np.int32)
    values = np.append(np.nan_to_num(first_guess(keys), posinf=0.0), np.inf)
    visits, edges = np.add.reduceat(counts, starts), np.append(starts, len(states))
    settled, targets = _SETTLED * costs.sum() / counts.sum(), np.empty(len(keys))
    for _ in range(min(_MOST_REPLAYS, 50 + _MOST_WORK // following.size)):
        if _replay(edges, following, costs, counts, visits, values, targets) <= settled:
            break
    return keys, values[:-1]


@in_place
def _replay(
    edges: Array,
    following: Array,
    costs: Array,
    counts: Array,
    visits: Array,
    values: Array,
    targets: Array,
) -> float:
    """Returns how far the values moved, on average over the slots."""
    level, weight, moved = 0.0, 1e-300, 0.0
    for state in range(len(targets)):
        total, count = 0.0, 0.0
        for slot in range(edges[state], edges[state + 1]):
            best = np.inf
            for action in range(following.shape[1]):
                best = min(best, values[following[slot, action]])
            if best < np.inf:
                total, count = total + costs[slot] + counts[slot] * best, count + counts[slot]
        targets[state] = total / count if count else np.inf
        if count:
            level, weight = level + visits[state] * targets[state], weight + visits[state]
    for state in range(len(targets)):
        if targets[state] < np.inf:
            error = targets[state] - level / weight - values[state]
            values[state] += _STEP_SIZE * error
            moved += visits[state] * abs(error)
        else:
            values[state] = np.inf
    return moved / weight
