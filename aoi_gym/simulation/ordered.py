"""Plays a policy that has memory: slot by slot in Python, asking each question once."""

from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.base import HasMemory
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.query import PolicyQuery, checked, recognised
from aoi_gym.simulation.player import Arrivals, Player, Stretch
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.random_state import borrowed_random_state
from aoi_gym.transition import advance, at_rest

MAX_SLOTS = 10**8


def new_player(
    policy: Any,
    layout: Layout,
    slots: int,
    seed: int,
    deterministic: bool = True,
    in_order: bool = False,
) -> "Player | OrderedPlayer":
    policy = recognised(policy, deterministic)
    if not in_order:
        try:
            return Player(policy, layout)
        except HasMemory:
            pass
    if slots > MAX_SLOTS:
        raise LimitError(
            f"a policy with memory is played for at most {MAX_SLOTS:,} slots, got {slots:,}"
        )
    return OrderedPlayer(policy, layout, seed)


class OrderedPlayer:
    """`Player`'s interface. A model sees every slot; other policies see those with an arrival."""

    def __init__(self, policy: Any, layout: Layout, seed: int) -> None:
        self._model = policy.episode() if isinstance(policy, ModelPolicy) else None
        self._query = PolicyQuery(policy, in_order=True)
        self._layout, self._seeds = layout, np.random.default_rng([seed, 1])
        self._now, self._state = 0, at_rest(layout.least_age)

    def play(self, arrivals: Arrivals, until: int, log: Array | None = None) -> Stretch:
        index_at = {slot: index for index, slot in enumerate(arrivals.slots.tolist())}
        sizes, state = self._layout.arrivals[arrivals.columns].tolist(), self._state
        total, airtime, preemptions, fresh = 0, 0, 0, [(self._now, state[0])]
        with borrowed_random_state(int(self._seeds.integers(2**32))):
            for slot in range(self._now, until):
                index, (age, remaining, size) = index_at.get(slot), state[:3]
                arrival, secret, switch = 0 if index is None else sizes[index], 0, False
                chance = self._chance(min(age, AGE_LIMIT), remaining, size, arrival)
                if index is not None:
                    switch, secret = (
                        bool(arrivals.coins[index] < chance),
                        int(arrivals.secrets[index]),
                    )
                    if log is not None:
                        log[index] = age, remaining, size, switch
                state, delivered, preempted, sent = advance(
                    state, arrival, secret, switch, self._layout.buffer
                )
                total, airtime, preemptions = total + age, airtime + sent, preemptions + preempted
                if delivered:
                    fresh.append((slot + 1, state[0]))
        self._now, self._state = until, state
        return Stretch(float(total), airtime, preemptions, np.array(fresh), until)

    def _chance(self, *state: int) -> float:
        if self._model is None and not state[3]:
            return 0.0
        states = tuple(np.array(state)[:, None])
        if self._model is None:
            return self._query(*states)[0]
        return checked([self._model(np.array([state], np.float32))], states)[0]
