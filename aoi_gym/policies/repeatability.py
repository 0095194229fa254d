"""A policy that keeps state or draws its own actions would be scored on one lucky table."""

from collections.abc import Callable

import numpy as np

from aoi_gym.policies.base import NotRepeatable
from aoi_gym.support.arrays import Array

States = tuple[Array, ...]  # arrays with a row for each state

_THOROUGH = 30_000  # repeated answers, after which only a sample is asked again
_SAMPLE = 256
_MOST_REPEATS = 8
_NETWORK_ROUNDING = 1e-4


class RepeatabilityCheck:
    """Asks again about each batch, in another order and beside states from earlier batches."""

    def __init__(
        self, ask: Callable[[States], Array], network: bool, thorough: bool = True
    ) -> None:
        self._ask, self._network = ask, network
        self._budget = _THOROUGH if thorough else 0
        self._rng = np.random.default_rng(0)
        self._earlier: list[Array] = []

    def require_same_again(self, states: States, chance: Array) -> None:
        count, repeats = len(chance), min(self._budget // 2 // len(chance), _MOST_REPEATS)
        if repeats:
            chosen = np.tile(self._rng.permutation(count), repeats)
        else:
            sample = max(_SAMPLE + count // 64, self._budget // 2)
            chosen = self._rng.integers(count, size=min(count, sample))
        self._budget = max(self._budget - len(chosen), 0)
        known = [column[chosen] for column in (*states, chance)]
        if self._earlier:
            known = [np.concatenate(pair) for pair in zip(self._earlier, known, strict=True)]
        kept = self._rng.integers(len(known[0]), size=_SAMPLE // 4)
        self._earlier = [column[kept] for column in known]

        again = tuple(known[:-1])
        differs = self._differ(self._ask(again), known[-1])
        if self._network and 0 < differs.sum() <= max(repeats, 1):
            # Rounding depends on the batch, and can tip a near tie. It does so the same way twice.
            twice = (self._differ(self._ask(again), self._ask(again)) for _ in range(8))
            differs = np.any(list(twice), axis=0)
        if differs.any():
            raise NotRepeatable(
                f"the policy gave two answers for {state_at(again, differs)}, so it keeps state or "
                "draws its own actions, and has no exact score. To randomise, return "
                "probabilities; to play it as it is, use aoi_gym.simulate(policy, link, "
                "in_order=True)"
            )

    def _differ(self, first: Array, second: Array) -> Array:
        apart = np.abs(1.0 * first - second).reshape(len(first), -1).max(axis=1)
        return apart > (_NETWORK_ROUNDING if self._network else 1e-6)


def state_at(states: States, flagged: Array) -> str:
    if len(states) == 1:
        return f"the observation {states[0][flagged.argmax()].astype(int).tolist()}"
    age, remaining, size, arrival = (int(column[flagged.argmax()]) for column in states)
    return f"{age=}, {remaining=}, {size=}, {arrival=}"
