"""A policy that keeps state or draws its own actions would be scored on one lucky table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.policies.actors import is_stock_model
from aoi_gym.policies.base import NotRepeatable, is_trusted
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.snapshots import held_by

States = tuple[Array, ...]  # arrays with a row for each state

LONG_RUN = 25_000  # slots for which a policy with memory is followed
_THOROUGH = 30_000  # repeated answers, after which only a sample is asked again
_SAMPLE = 256
_MOST_REPEATS = 8
_NETWORK_ROUNDING = 1e-4


def check_for(
    policy: Any, method: Any, ask: Callable[[States], Array]
) -> "RepeatabilityCheck | None":
    """`method` is what answers for `policy`. Our own need no check."""
    if not isinstance(policy, ModelPolicy):
        return None if is_trusted(method) else RepeatabilityCheck(ask, policy, network=False)
    if is_trusted(getattr(policy.model, "predict", None)):
        return None
    return RepeatabilityCheck(ask, policy.model, network=True)


class RepeatabilityCheck:
    """Asks again about each batch, in another order and beside states from earlier batches."""

    def __init__(self, ask: Callable[[States], Array], policy: Any, network: bool) -> None:
        """A `network`'s rounding may depend on the batch."""
        self._ask, self._policy, self._network = ask, policy, network
        self.is_thorough = not is_stock_model(policy)
        self._budget = _THOROUGH if self.is_thorough else 0
        self._rng = np.random.default_rng(0)
        self._earlier: list[Array] = []

    def require_same_again(self, states: States, chance: Array) -> None:
        if self.is_thorough and not self._earlier:
            self._run_any_counter_on(tuple(column[:1] for column in states))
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

    def _run_any_counter_on(self, states: States) -> None:
        """If each question changes the policy, its answers may change only after very many."""
        before = held_by(self._policy)
        self._ask(states)
        if held_by(self._policy) != before:
            for _ in range(LONG_RUN):
                self._ask(states)

    def _differ(self, first: Array, second: Array) -> Array:
        apart = np.abs(1.0 * first - second).reshape(len(first), -1).max(axis=1)
        return apart > (_NETWORK_ROUNDING if self._network else 1e-6)


def state_at(states: States, flagged: Array) -> str:
    if len(states) == 1:
        return f"the observation {states[0][flagged.argmax()].astype(int).tolist()}"
    age, remaining, size, arrival = (int(column[flagged.argmax()]) for column in states)
    return f"{age=}, {remaining=}, {size=}, {arrival=}"
