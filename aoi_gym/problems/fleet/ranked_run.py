"""One long run of a fleet under a ranked rule, in compiled code wherever its slots are known."""

from typing import NamedTuple

import numpy as np

from aoi_gym.problems.fleet.batch import FleetBatch, within_channels
from aoi_gym.problems.fleet.rules import RESTS, RankedRule
from aoi_gym.problems.model.draws import SLOT_STRIDE
from aoi_gym.problems.model.speed.known_slots import UNPLAYED, KnownSlots, end_of
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.compiled import helper, in_place

_STRIDE = np.uint64(SLOT_STRIDE)


class Sums(NamedTuple):
    """They are added to: each member's costs, and in the first place the channels used."""

    costs: Array
    used: Array


def play_slot(batch: FleetBatch, actions: Array, sums: Sums) -> None:
    played = within_channels(actions, batch.fleet.channels)[0]
    sums.costs[:] += batch.members.step(played, batch.members.all)[0]
    sums.used[0] += np.count_nonzero(played)


class RankedRun:
    def __init__(self, rule: RankedRule, batch: FleetBatch, rng: np.random.Generator) -> None:
        self._rule, self._batch, self._rng = rule, batch, rng
        batch.members.fewest_to_remember = 1
        self._numbered_by: object = None
        self._work = np.zeros((3, len(batch.fleet)), np.int64), np.zeros(len(batch.fleet))

    def play(self, slots: Array, sums: Sums) -> None:
        """A slot that holds anything new is played by the members' batch, which then knows it."""
        added, done = self._rule.by_slot(slots, self._rng), 0
        while done < len(slots):
            now = None if added is None else added[done : done + 1]
            play_slot(self._batch, self._rule.actions(self._batch.states, now), sums)
            done += 1
            if (known := self._batch.members.known_slots()) and done < len(slots):
                later = np.zeros((0, 0)) if added is None else added[done:]
                done += self._play_known(known, later, len(slots) - done, sums)

    def _play_known(self, known: KnownSlots, added: Array, most: int, sums: Sums) -> int:
        index, members = known.index, self._batch.members
        if self._numbered_by is not index:  # it has forgotten all
            self._numbered_by, self._scores, self._scored = index, np.zeros((1, 2)), 0
        if self._scored < index.count:
            self._scores, new = (
                with_room(self._scores, index.count),
                slice(self._scored, index.count),
            )
            self._scores[new], self._scored = self._rule.by_state(index.rows[new]), index.count
        if (numbers := index.find(members.states)).min() < 0:
            return 0
        rule, run = (self._scores, added), (numbers, members.counters(), *sums)
        channels = min(self._batch.fleet.channels, len(numbers))
        played = _play(tuple(known.trees), rule, run, self._work, channels, most)
        members.skip_to(index.rows[numbers], played)
        return played


@helper
def _is_worse(scores: Array, one: int, other: int) -> bool:
    return scores[one] < scores[other] or (scores[one] == scores[other] and one > other)


@helper
def _choose(scores: Array, best: Array, channels: int) -> None:
    """Puts the members with the highest scores first in `best`, as a heap with its worst on top."""
    for step in range(len(scores)):
        place, member = (channels - 1 - step, step) if step < channels else (0, step)
        if step >= channels and _is_worse(scores, member, best[0]):
            continue
        while 2 * place + 1 < channels:
            child = 2 * place + 1
            if child + 1 < channels and _is_worse(scores, best[child + 1], best[child]):
                child += 1
            if _is_worse(scores, member, best[child]):
                break
            best[place], place = best[child], child
        best[place] = member


@in_place
def _play(
    trees: tuple[Array, ...],
    rule: tuple[Array, ...],
    run: tuple[Array, ...],
    work: tuple[Array, ...],
    channels: int,
    most: int,
) -> int:
    """Returns how many slots it played, before one that is not known for every member."""
    roots, figures, chances, links = trees
    (by_state, added), (numbers, counters, costs, used) = rule, run
    (best, actions, following), scores = (work[0][0], work[0][1], work[0][2]), work[1]
    for slot in range(most):
        for member in range(len(numbers)):
            scores[member] = by_state[numbers[member], 0] + (
                added[slot, member] if len(added) else 0
            )
            actions[member] = 0
        _choose(scores, best, channels)
        for place in range(channels):
            if scores[best[place]] > RESTS:
                actions[best[place]] = by_state[numbers[best[place]], 1]
        for member in range(len(numbers)):
            root = roots[numbers[member], actions[member]]
            following[member] = end_of(root, chances, links, counters[member])
            if following[member] == UNPLAYED:
                return slot
        for member in range(len(numbers)):
            costs[member] += figures[numbers[member], actions[member], 0]
            used[0] += actions[member] != 0
            numbers[member] = ~following[member]
            counters[member] += _STRIDE
    return most
