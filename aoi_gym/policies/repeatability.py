"""A policy that keeps state or draws its own actions would be scored on one lucky table."""

from collections.abc import Callable

import numpy as np

from aoi_gym.support.arrays import Array

States = tuple[Array, ...]

_THOROUGH = 30_000  # repeated answers, after which only a sample is asked again
_SAMPLE = 256
_MOST_REPEATS = 8
_NETWORK_ROUNDING = 1e-4


class RepeatabilityCheck:
    """Asks again about each batch, in another order and beside states from earlier batches."""

    def __init__(self, ask: Callable[[States], Array], network: bool) -> None:
        self._ask, self._network = ask, network
        self._budget = 0 if network else _THOROUGH
        self._rng = np.random.default_rng(0)
        self._earlier = [np.empty(0, np.int64)] * 5

    def require_same_again(self, states: States, chance: Array) -> None:
        count, repeats = len(chance), min(self._budget // 2 // len(chance), _MOST_REPEATS)
        self._budget -= repeats * count
        if repeats:
            chosen = np.tile(self._rng.permutation(count), repeats)
        else:
            chosen = self._rng.integers(count, size=min(count, _SAMPLE + count // 64))
        known = [
            np.concatenate((earlier, column[chosen]))
            for earlier, column in zip(self._earlier, (*states, chance), strict=True)
        ]
        kept = self._rng.integers(len(known[0]), size=_SAMPLE // 4)
        self._earlier = [column[kept] for column in known]

        again = tuple(known[:4])
        differs = self._differ(self._ask(again), known[4])
        if self._network and differs.sum() == 1:
            # Rounding depends on the batch, and can tip a near tie. It does so the same way twice.
            differs &= np.any([self._differ(self._ask(again), self._ask(again)) for _ in range(8)])
        if differs.any():
            raise ValueError(
                f"the policy gave two answers for {state_at(again, differs)}, so it keeps state or "
                "draws its own actions. To randomise, return the probability of a switch; to play "
                "it as it is, use aoi_gym.simulate(policy, link, in_order=True)"
            )

    def _differ(self, first: Array, second: Array) -> Array:
        return np.abs(first - second) > (_NETWORK_ROUNDING if self._network else 1e-6)


def state_at(states: States, flagged: Array) -> str:
    age, remaining, size, arrival = (int(column[flagged.argmax()]) for column in states)
    return f"{age=}, {remaining=}, {size=}, {arrival=}"
