"""One long run of a model under a policy: by known slots where that pays, and else plainly."""

from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from aoi_gym.problems.model.draws import SLOT_STRIDE, Sampling
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.problems.model.speed.known_slots import UNPLAYED, KnownSlots, end_of, play_plainly
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.compiled import in_place

SummedChances = Callable[[State], list[float]]  # the running sums of a policy's, but for the last

_SHORTEST_RUN = 20_000  # slots that are worth learning from
_PLAIN_SLOTS_FOR_A_NEW_ONE = 10  # what it costs to learn a slot
_RISKED_SHARE = 0.08  # of the plain run's time, which learning may take before it has saved any
_WATCHED_VALUES = 5000
_STRIDE = np.uint64(SLOT_STRIDE)


class LongRun:
    """Of `slots` in all. If `is_by_state`, the policy's answers may be remembered."""

    def __init__(
        self, slot: Slot, key: int, summed_chances: SummedChances, is_by_state: bool, slots: int
    ) -> None:
        self._slot, self._key, self._summed_chances = slot, key, summed_chances
        self._state, self.played = slot.start, 0
        self._credit = _RISKED_SHARE * slots  # in plain slots
        self._known: KnownSlots | None = None
        if is_by_state and slot.may_be_sped_up and slots >= _SHORTEST_RUN:
            known = KnownSlots(slot)
            self._known = known if known.watch.size <= _WATCHED_VALUES else None
        self._numbered_by: object = None

    def play(self, coins: Array) -> Array:
        """One slot for each coin. Returns the sums of the cost, the usage and each field."""
        sums, end = np.zeros(2 + len(self._slot.fields)), self.played + len(coins)
        known = self._known
        # The first slot is always played anew, which shows if the model has changed unseen.
        while known and known.is_safe and self._credit > 0 and self.played < end:
            self._learn_a_slot(known, coins[self.played - end], sums)
            if known.is_safe and self.played < end:
                self._play_known(known, coins[self.played - end :], sums)
        if self.played < end:
            self._play_plainly(coins[self.played - end :], sums)
        return sums

    def _learn_a_slot(self, known: KnownSlots, coin: float, sums: Array) -> None:
        states = np.array([self._state], np.int64)
        summed = self._summed_chances(self._state)
        actions = np.array([bisect_right(summed, coin)])
        played = play_plainly(self._slot, states, actions, [self._counter()])
        known.add(states, actions, played)
        sums[:2] += played.figures[0]
        sums[2:] += states[0]
        if self._numbered_by is not known.index:  # it has forgotten all
            self._numbered_by = known.index
            self._summed = np.zeros((1, len(summed) + 1))  # by state; it ends in 0 if not known
        self._summed = with_room(self._summed, known.index.count)
        before, self._number = known.index.find(np.concatenate((states, played.states))).tolist()
        if before >= 0:
            self._summed[before] = [*summed, np.inf]
        self._state = self._slot.state_type._make(played.states[0].tolist())
        self.played += 1
        self._credit -= _PLAIN_SLOTS_FOR_A_NEW_ONE

    def _play_known(self, known: KnownSlots, coins: Array, sums: Array) -> None:
        if self._number < 0:
            return
        tables, counter = (known.index.rows, self._summed), np.uint64(self._counter())
        number, count = _play(tuple(known.trees), tables, self._number, counter, coins, sums)
        self._state = self._slot.state_type._make(known.index.rows[number].tolist())
        self.played += count
        self._credit += count

    def _play_plainly(self, coins: Array, sums: Array) -> None:
        slot, state, draw = self._slot, self._state, Sampling(self._key, self.played)
        summed_chances, states, (costs, used) = self._summed_chances, [], sums[:2].tolist()
        for coin in coins.tolist():
            states.append(state)
            state, cost, usage = slot.play(state, bisect_right(summed_chances(state), coin), draw)
            costs += cost
            used += usage
        sums[:2] = costs, used
        sums[2:] += [float(sum(values)) for values in zip(*states, strict=True)]
        self._state, self.played = state, draw.slot

    def _counter(self) -> int:
        return (self._key + self.played * SLOT_STRIDE) % 2**64


@in_place
def _play(
    trees: tuple[Array, ...],
    tables: tuple[Array, ...],
    number: int,
    counter: np.uint64,
    coins: Array,
    sums: Array,
) -> tuple[int, int]:
    """As far as the slots are known. Returns the state that it ends in, and how many it played."""
    roots, figures, chances, links = trees
    states, summed = tables
    for place in range(len(coins)):
        if summed[number, -1] == 0:
            return number, place
        action = 0
        while summed[number, action] <= coins[place]:
            action += 1
        link = end_of(roots[number, action], chances, links, counter)
        if link == UNPLAYED:
            return number, place
        for figure in range(2):
            sums[figure] += figures[number, action, figure]
        for field in range(states.shape[1]):
            sums[2 + field] += states[number, field]
        number, counter = ~link, counter + _STRIDE
    return number, len(coins)
