"""Plays a policy that has memory: slot by slot in Python, asking each question once."""

from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.base import HasMemory
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.query import PolicyQuery, checked, recognised
from aoi_gym.simulation.player import Arrivals, Player
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.random_state import borrowed_random_state
from aoi_gym.transition import advance

MAX_SLOTS = 10**8


def new_player(
    policy: Any,
    sizes: Array,
    slots: int,
    seed: int,
    deterministic: bool = True,
    in_order: bool = False,
) -> "Player | OrderedPlayer":
    policy = recognised(policy, deterministic)
    if not in_order:
        try:
            return Player(policy, sizes)
        except HasMemory:
            pass
    if slots > MAX_SLOTS:
        raise LimitError(
            f"a policy with memory is played for at most {MAX_SLOTS:,} slots, got {slots:,}"
        )
    return OrderedPlayer(policy, sizes, seed)


class OrderedPlayer:
    """`Player`'s interface. A model sees every slot; other policies see those with an arrival."""

    def __init__(self, policy: Any, sizes: Array, seed: int) -> None:
        self._model = policy.episode() if isinstance(policy, ModelPolicy) else None
        self._query = PolicyQuery(policy, in_order=True)
        self._sizes, self._seeds = sizes, np.random.default_rng([seed, 1])
        self._now, self._state = 0, (int(sizes[0]), 0, 0, False)
        self.deliveries = self.preemptions = 0

    def play(self, arrivals: Arrivals, until: int, log: Array | None = None) -> float:
        index_at = {slot: index for index, slot in enumerate(arrivals.slots.tolist())}
        age, remaining, size, doomed = self._state
        total = 0
        with borrowed_random_state(int(self._seeds.integers(2**32))):
            for slot in range(self._now, until):
                index = index_at.get(slot)
                arrival = 0 if index is None else int(self._sizes[arrivals.columns[index]])
                chance = self._chance(min(age, AGE_LIMIT), remaining, size, arrival)
                switch = lost = False
                if index is not None:
                    switch, lost = bool(arrivals.coins[index] < chance), arrivals.doomed[index]
                    if log is not None:
                        log[index] = age, remaining, size, switch
                total += age
                age, remaining, size, doomed, delivered, preempted = advance(
                    age, remaining, size, doomed, arrival, lost, switch
                )
                self.deliveries += delivered
                self.preemptions += preempted
        self._now, self._state = until, (age, remaining, size, doomed)
        return float(total)

    def _chance(self, *state: int) -> float:
        if self._model is None and not state[3]:
            return 0.0
        states = tuple(np.array(state)[:, None])
        if self._model is None:
            return self._query(*states)[0]
        return checked([self._model(np.array([state], np.float32))], states)[0]
