"""The joint chain, with each source's age stopped at a cap, and the two passes over it.

A state is (ages, row). Row 0 is the idle link, and each *option* (a source and one of its sizes)
has a row for each `remaining` from 1 up. Ages are numbered so that a slot with no delivery leads
to a higher number, except at the last, where all are at their caps. So as for a single link, one
pass over the ages solves the *epoch* from one delivery to the next.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_gym.penalty import Penalty
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, kernel
from aoi_gym.support.errors import LimitError

_HIGHEST_COST = 1e280
_LAST_REPEATS = 64  # slots at the last ages before a pass ends its epoch there


class Joint(NamedTuple):
    cost: Array  # [ages]
    older: Array  # [ages]: a slot later
    delivered: Array  # [ages, option]: a slot later, if that option delivered
    owner: Array  # [option]: its source, and so on
    size: Array
    start: Array  # the row of an update just begun
    chance: Array
    loss: Array
    sources: int
    usual_cost: float  # of a slot, roughly; above 0

    @classmethod
    def of(cls, link: MultiSourceLink, caps: Sequence[int]) -> "Joint":
        owner, size, chance, loss = map(
            np.array,
            zip(
                *(
                    (index, size, share / source.mean_gap, source.loss)
                    for index, source in enumerate(link.sources)
                    for size, share in source.sizes.items()
                ),
                strict=True,
            ),
        )
        shape = shape_of(link, caps)
        offsets = np.indices(shape, sparse=True)
        later = [
            np.minimum(offset + 1, count - 1) for offset, count in zip(offsets, shape, strict=True)
        ]
        cost = sum(
            weight * Penalty.of(source.penalty).at(offset + source.min_size)
            for source, weight, offset in zip(link.sources, link.weights, offsets, strict=True)
        )
        delivered = np.empty((math.prod(shape), len(size)), np.int32)
        for option, source in enumerate(owner):
            fresh = np.full_like(later[source], size[option] - link.sources[source].min_size)
            ages = [*later[:source], fresh, *later[source + 1 :]]
            delivered[:, option] = np.ravel_multi_index(ages, shape).ravel()
        older = np.ravel_multi_index(later, shape).ravel()
        if not np.max(cost) < _HIGHEST_COST:
            raise LimitError(
                f"on {link} the ages up to {max(caps):,} matter, and their cost overflows; use a "
                "milder penalty"
            )
        return cls(
            cost=np.ravel(cost),
            older=older,
            delivered=delivered,
            owner=owner,
            size=size,
            start=np.cumsum(size),
            chance=chance,
            loss=loss,
            sources=len(link),
            usual_cost=_usual_cost(link),
        )

    @property
    def rows(self) -> int:
        return int(self.start[-1]) + 1


def _usual_cost(link: MultiSourceLink) -> float:
    """At the ages of one turn and one wait; or, if it is more, once a bounded penalty applies."""
    turn, cost = sum(source.sizes.mean for source in link.sources), 0.0
    for source, weight in zip(link.sources, link.weights, strict=True):
        penalty = Penalty.of(source.penalty)
        cost += weight * float(penalty.at(penalty.settles_at or turn + source.mean_gap))
    return cost or 1.0


def shape_of(link: MultiSourceLink, caps: Sequence[int]) -> tuple[int, ...]:
    return tuple(cap - source.min_size + 1 for source, cap in zip(link.sources, caps, strict=True))


@inlined
def _decided(
    joint: Joint, ages: int, cost: float, entry: Array, before: Array, after: Array
) -> None:
    """[row, (value, slots)] once the decision is made, from the values a slot later."""
    older, slot_cost = joint.older[ages], joint.cost[ages] - cost
    after[0, 0], after[0, 1] = slot_cost + before[older, 0, 0], 1 + before[older, 0, 1]
    for row in range(2, len(after)):
        after[row, 0], after[row, 1] = (
            slot_cost + before[older, row - 1, 0],
            1 + before[older, row - 1, 1],
        )
    for option in range(len(joint.size)):
        row, loss = joint.start[option] - joint.size[option] + 1, joint.loss[option]
        fresh = entry[joint.delivered[ages, option]]
        after[row, 0] = slot_cost + (1 - loss) * fresh + loss * before[older, 0, 0]
        after[row, 1] = 1 + loss * before[older, 0, 1]


@kernel
def backward_pass(
    joint: Joint, cost: float, entry: Array, before: Array, decided: Array, chances: Array
) -> None:
    """Fill before[ages, row] = E min(after[row], after[start of each arrival]), with its slots.

    `cost` is the trial average, `entry` the trial value after a delivery, and before[-1] comes in
    as the trial at the last ages. Options are sorted by value; each is taken if it arrives and no
    better one does. If there is room, `decided` gets `after`, and `chances` those of each option.
    """
    count, after = len(joint.size), np.empty((before.shape[1], 2))
    order, silent = np.arange(count), np.empty(joint.sources)
    sums = np.zeros((count + 1, 5))  # of the best k: value, slots, no arrival; the next's own two
    for step in range(len(before) + _LAST_REPEATS - 1, -1, -1):
        ages = min(step, len(before) - 1)
        _decided(joint, ages, cost, entry, before, after)
        for rank in range(1, count):  # insertion, as the order seldom changes
            option, at = order[rank], rank
            key = (after[joint.start[option], 0], option)
            while at and key < (after[joint.start[order[at - 1]], 0], order[at - 1]):
                order[at], at = order[at - 1], at - 1
            order[at] = option
        silent[:], sums[0, 2], sums[count, 3] = 1.0, 1.0, np.inf
        for rank in range(count):
            option = order[rank]
            source, start = joint.owner[option], joint.start[option]
            taken = sums[rank, 2] * min(joint.chance[option] / max(silent[source], 1e-300), 1.0)
            silent[source] -= joint.chance[option]
            sums[rank, 3], sums[rank, 4] = after[start, 0], taken
            sums[rank + 1, 0] = sums[rank, 0] + taken * after[start, 0]
            sums[rank + 1, 1] = sums[rank, 1] + taken * after[start, 1]
            sums[rank + 1, 2] = sums[rank, 2] - taken
        for row in range(len(after)):
            better = 0
            while sums[better, 3] < after[row, 0]:
                better += 1
            before[ages, row, 0] = sums[better, 0] + sums[better, 2] * after[row, 0]
            before[ages, row, 1] = sums[better, 1] + sums[better, 2] * after[row, 1]
            if len(decided):
                decided[ages, row], chances[ages, row, count] = after[row, 0], sums[better, 2]
                for rank in range(count):
                    chances[ages, row, order[rank]] = sums[rank, 4] * (rank < better)


@in_place
def forward_pass(
    joint: Joint, chances: Array, mass: Array, onward: Array, ended: Array, steps: Array
) -> None:
    """Move `mass` by a slot: into `ended` if that ends an epoch, and else into `onward`.

    chances[ages, row] are those of starting each option, and last of carrying on. If `onward` is
    `mass` itself, the pass plays whole epochs, and leaves in `mass` the visits to each state.
    """
    count = len(joint.size)
    for ages in range(len(mass)):
        for row in range(len(steps)):
            steps[row] = mass[ages, row] * chances[ages, row, count]
        for option in range(count):
            begun = 0.0
            for row in range(len(steps)):
                begun += mass[ages, row] * chances[ages, row, option]
            steps[joint.start[option]] += begun
        later = ended[ages] if ages == len(mass) - 1 else onward[joint.older[ages]]
        for option in range(count):
            last = joint.start[option] - joint.size[option] + 1
            ended[joint.delivered[ages, option], 0] += (1 - joint.loss[option]) * steps[last]
            steps[0] += joint.loss[option] * steps[last]
            steps[last] = 0.0
        later[0] += steps[0]
        for row in range(2, len(steps)):
            later[row - 1] += steps[row]
