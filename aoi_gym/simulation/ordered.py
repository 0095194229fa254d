"""Plays a policy that has memory: in Python, asking each question once and in order."""

from array import array
from collections.abc import Callable, Iterator

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.base import HasMemory, InOrder, PolicyLike
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.policies.switch_asker import checked_policy, link_asker
from aoi_gym.simulation.player import Arrivals, Clock, Player, Stretch
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.random_state import borrowed_random_state
from aoi_gym.transition import advance, at_rest, coast, seen_in_slots

MAX_SLOTS = 10**8


def new_player(
    policy: PolicyLike,
    layout: Layout,
    slots: int,
    seed: int,
    deterministic: bool = True,
    in_order: InOrder = False,
    clock: Clock | None = None,
) -> "Player | OrderedPlayer":
    policy, clock = checked_policy(policy, deterministic), clock or Clock(1, layout.least_age)
    if not in_order:
        try:
            return Player(policy, layout, clock)
        except HasMemory:
            pass
    if slots > MAX_SLOTS:
        raise LimitError(
            f"a policy with memory is played for at most {MAX_SLOTS:,} slots, got {slots:,}"
        )
    return OrderedPlayer(policy, layout, seed, clock, in_order or True)


class Walk:
    """The link, moved from one event to the next. `on_finish` hears of each update that ends."""

    def __init__(
        self, first_age: int, buffer: bool, on_finish: Callable[[int], object] | None = None
    ) -> None:
        self.now, self.state = 0, at_rest(first_age)
        self._buffer, self._on_finish = buffer, on_finish
        self._begin_stretch()

    def wait_until(self, tick: int) -> None:
        while self.now < tick:
            self.state, quiet = coast(self.state, tick - self.now)
            self.now += quiet
            if self.state[1]:
                self._sent += quiet
            if self.now < tick:
                self.step(0, 0, False)

    def step(self, arrival: int, secret: int, switch: bool) -> None:
        state, delivered, preempted, sent = advance(
            self.state, arrival, secret, switch, self._buffer
        )
        self.state = state
        self.now += 1
        self._sent += sent
        self._preemptions += preempted
        if delivered:
            self._fresh.extend((self.now, state[0]))
        if sent and not state[1] and self._on_finish:
            self._on_finish(self.now)

    def end_stretch(self) -> Stretch:
        """What happened since the last call."""
        stretch = Stretch.of_deliveries(np.array(self._fresh).reshape(-1, 2), self._sent, self.now)
        stretch = stretch._replace(preemptions=self._preemptions)
        self._begin_stretch()
        return stretch

    def _begin_stretch(self) -> None:
        self._fresh, self._sent, self._preemptions = array("q", (self.now, self.state[0])), 0, 0


class OrderedPlayer:
    """`Player`'s interface. A model sees every slot; a rule sees those with an arrival."""

    def __init__(
        self, policy: PolicyLike, layout: Layout, seed: int, clock: Clock, in_order: InOrder
    ) -> None:
        self._asker = link_asker(policy, True, in_order)
        self._sees_every_slot = isinstance(policy, ModelPolicy) or in_order == "every_slot"
        self._layout, self._seeds = layout, np.random.default_rng([seed, 1])
        self._walk, self._ticks_a_slot = Walk(clock.first_age, layout.buffer), clock.ticks_a_slot

    def play(self, arrivals: Arrivals, until: int, log: Array | None = None) -> Stretch:
        walk, sizes = self._walk, self._layout.arrivals[arrivals.columns].tolist()
        lengths = arrivals.lengths.tolist() or sizes
        with borrowed_random_state(int(self._seeds.integers(2**32))):
            for tick, index in self._questions(arrivals, until):
                walk.wait_until(tick)
                age, remaining, size = seen_in_slots(
                    walk.state, self._ticks_a_slot, self._layout.largest_size
                )
                if index is None:
                    self._chance(min(age, AGE_LIMIT), remaining, size, 0)
                    continue
                chance = self._chance(min(age, AGE_LIMIT), remaining, size, sizes[index])
                switch = bool(arrivals.coins[index] < chance)
                if log is not None:
                    log[index] = age, remaining, size, switch
                walk.step(lengths[index], int(arrivals.secrets[index]), switch)
        walk.wait_until(until)
        return walk.end_stretch()

    def _questions(self, arrivals: Arrivals, until: int) -> Iterator[tuple[int, int | None]]:
        """Each arrival's tick and position; for a model, also each slot that has no arrival."""
        step, unasked = self._ticks_a_slot, self._walk.now
        for index, tick in enumerate(arrivals.slots.tolist()):
            slot_began = tick - tick % step
            if self._sees_every_slot:
                yield from ((quiet, None) for quiet in range(unasked, slot_began, step))
            yield tick, index
            unasked = slot_began + step
        if self._sees_every_slot:
            yield from ((quiet, None) for quiet in range(unasked, until, step))

    def _chance(self, *state: int) -> float:
        return self._asker.in_order(np.array([state]))[0, 1]
