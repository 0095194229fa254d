"""`KnownSlots`: the slots that were played once by a plain call, for a kernel to play again.

For each state and action it keeps a tree of the draws, with the branches that have come up so far.
A kernel walks down it with the random numbers that the plain call would get, and so ends where that
would. A branch that is not there yet is played by the model itself, and is added.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_gym.draws import uniform
from aoi_gym.problems.model.draws import DRAW_STRIDE, Recording
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.compiled import in_place, inlined
from aoi_gym.support.errors import AccuracyWarning
from aoi_gym.support.row_index import RowIndex

UNPLAYED = 0
_MOST_ENTRIES = 4_000_000  # of each array; then all is forgotten
_MOST_CHANGES = 8  # of what the model reads, by the model itself
_STRIDE = np.uint64(DRAW_STRIDE)
_uniform = inlined(uniform)


class Trees(NamedTuple):
    """A *link* is UNPLAYED, the place of a draw's first option, or ~number of the next state.

    Attributes:
        roots: [state, action]: a link.
        figures: [state, action]: the cost and the usage.
        chances, links: By option. A draw's last option has an infinite chance.
    """

    roots: Array
    figures: Array
    chances: Array
    links: Array


class KnownSlots:
    """
    Attributes:
        index: Numbers the states.
        is_safe: Whether the model's slot depends on its arguments alone, as far as can be seen.
    """

    trees: Trees
    _option_count: int

    def __init__(self, slot: Slot) -> None:
        self._slot, self._changes, self.is_safe = slot, 0, True
        self._forget()

    def notice_changes(self, by_the_model: bool = False) -> None:
        """Forgets all, if anything that the model reads has changed."""
        if self.watch.has_changed():
            self._changes += by_the_model
            self._forget()

    def add(self, states: Array, actions: Array, played: "Played") -> None:
        """Of slots that have just been played, with the draws that `played` has recorded."""
        index = self.index
        if max(self._option_count, index.count * len(self._slot.actions)) > _MOST_ENTRIES:
            self._forget()
            return
        numbers = index.add(np.concatenate((states, played.states)))
        record = played.record
        sizes = [index.count] * 2 + [self._option_count + len(record.chances)] * 2
        self.trees = Trees(*map(with_room, self.trees, sizes))
        draws = (np.array(record.draws, np.int64), np.array(record.chances, float))
        self._option_count = _add(
            tuple(self.trees), self._option_count, numbers, actions, played.figures, draws
        )
        differs, index_before = self._option_count < 0, self.index
        self.notice_changes(by_the_model=True)
        self.is_safe &= record.is_exact
        if differs and self.index is index_before:
            self.is_safe = False
            warnings.warn(
                f"{self._slot.name} gave two answers for one state, action and draws, so some "
                "slots may have been played by an outdated answer; set one_state_at_a_time = True "
                "on it, and run again",
                AccuracyWarning,
                stacklevel=2,
            )

    def _forget(self) -> None:
        self.watch, self.index = self._slot.watch(), RowIndex(len(self._slot.fields))
        self.is_safe &= not self.watch.is_opaque and self._changes < _MOST_CHANGES
        actions, self._option_count = len(self._slot.actions), 1
        self.trees = Trees(
            roots=np.zeros((1, actions), np.int32),
            figures=np.zeros((1, actions, 2)),
            chances=np.zeros(256),
            links=np.zeros(256, np.int32),
        )


class Played(NamedTuple):
    """By slot: the next state, and the cost and the usage."""

    states: Array
    figures: Array
    record: Recording


def play_plainly(slot: Slot, states: Array, actions: Array, counters: Sequence[int]) -> Played:
    """One slot from each state, with the random numbers that begin at its counter."""
    draw, fields, figures = Recording(), list[int](), list[float]()
    for row, action, counter in zip(states.tolist(), actions.tolist(), counters, strict=True):
        draw.counter = counter
        following, cost, usage = slot.play(slot.state_type._make(row), action, draw)
        fields += following
        figures += cost, usage
    following = np.array(fields, np.int64).reshape(states.shape)
    return Played(following, np.array(figures).reshape(-1, 2), draw)


@inlined
def end_of(link: int, chances: Array, links: Array, counter: np.uint64) -> int:
    """Walks from a root to UNPLAYED, or to the link to the next state."""
    while link > 0:
        left = _uniform(counter) - chances[link]
        while left >= 0:
            link += 1
            left -= chances[link]
        link = links[link]
        counter += _STRIDE
    return link


@in_place
def _add(
    trees: tuple[Array, ...],
    option_count: int,
    numbers: Array,
    actions: Array,
    new_figures: Array,
    record: tuple[Array, ...],
) -> int:
    """Returns the number of options, or -1 if a slot has not gone as it did before."""
    roots, figures, chances, links = trees
    draws, new_chances = record
    draw, chance = 0, 0
    for place in range(len(actions)):
        state, action = numbers[place], actions[place]
        link, option = roots[state, action], 0
        for figure in range(2):
            if link != UNPLAYED and figures[state, action, figure] != new_figures[place, figure]:
                return -1
            figures[state, action, figure] = new_figures[place, figure]
        while True:
            options = draws[draw]
            wanted = option_count if options else ~numbers[len(actions) + place]
            if link == UNPLAYED:
                link = wanted
                if option:
                    links[option] = link
                else:
                    roots[state, action] = link
                for each in range(options):
                    chances[link + each] = new_chances[chance + each]
                option_count += options
            if (link > 0) != (options > 0) or (link < 0 and link != wanted):
                return -1
            for each in range(options):
                if chances[link + each] != new_chances[chance + each]:
                    return -1
            if not options:
                break
            option = link + draws[draw + 1]
            link, draw, chance = links[option], draw + 2, chance + options
        draw += 1
    return option_count
