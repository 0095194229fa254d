"""The senders that need no table, on a link whose rate is constant or varies.

Those that preempt run on `transition.advance`. The queue has a loop of its own, since the model has
no queue.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.arrivals.timeline import CapacityCurve, Timeline, carried_before, end_of
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.simulation.pieces import slot
from aoi_gym.simulation.player import Stretch, note_delivery, wait_until
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, int64
from aoi_gym.traces.replaying import Replay


class Queue(NamedTuple):
    """FIFO, behind a throttle that lets an update in only `spacing` slots after the last."""

    spacing: int = 1

    def played(self, timeline: Timeline) -> Stretch:
        fresh, spacing = _room_for_deliveries(timeline), self.spacing * timeline.ticks_a_slot
        count, sent = _queue(timeline.arrivals, timeline.amounts, timeline.capacity, spacing, fresh)
        return Stretch.of_deliveries(fresh[:count], sent, timeline.ticks)

    def replayed(self, trace: Trace, goal: Link) -> Replay:
        return Replay.of(trace, self.played(trace.timeline), goal)


class Preempter(NamedTuple):
    """Takes an arrival when idle, or when the update in service is `timeout` slots old, or if

        arrival <= ratio * what is left + credit * that age.

    Amounts are in slots, or on a varying link in bits.
    """

    buffer: bool
    ratio: float = 0.0
    credit: float = 0.0
    timeout: float = math.inf

    def played(self, timeline: Timeline) -> Stretch:
        fresh, step = _room_for_deliveries(timeline), timeline.ticks_a_slot
        count, sent = _preempt(
            slots=np.append(timeline.arrivals, timeline.ticks),
            amounts=timeline.amounts,
            capacity=timeline.capacity,
            buffer=self.buffer,
            ratio=float(self.ratio),
            credit=self.credit / (step if len(timeline.capacity.ticks) else 1),
            timeout=float(self.timeout) * step,
            fresh=fresh,
        )
        return Stretch.of_deliveries(fresh[:count], sent, timeline.ticks)

    def replayed(self, trace: Trace, goal: Link) -> Replay:
        return Replay.of(trace, self.played(trace.timeline), goal)


def _room_for_deliveries(timeline: Timeline) -> Array:
    fresh = np.zeros((len(timeline.arrivals) + 2, 2), np.int64)
    fresh[0, 1] = timeline.first_age
    return fresh


@in_place
def _queue(
    slots: Array, amounts: Array, capacity: CapacityCurve, spacing: int, fresh: Array
) -> tuple[int, int]:
    count, sent, free, allowed, until = 1, 0, int64(0), 0, slots[-1] + 1
    for update in range(len(slots)):
        if slots[update] >= allowed and free < until:
            start, allowed = max(slots[update], free), slots[update] + spacing
            free = end_of(capacity, start, amounts[update])
            sent += min(free, until) - start
            fresh[count, 0], fresh[count, 1] = free, free - slots[update]
            count += free <= until
    return count, sent


@in_place
def _preempt(
    slots: Array,
    amounts: Array,
    capacity: CapacityCurve,
    buffer: bool,
    ratio: float,
    credit: float,
    timeout: float,
    fresh: Array,
) -> tuple[int, int]:
    """`slots` ends with the trace's end. Returns the rows of `fresh` in use, and the slots sent."""
    none = int64(0)
    state, deliveries, sent = (fresh[0, 1], none, none, none, none, none, none), none, 0
    # What the link will have carried when the update in service is through; and the held one.
    goal = held_goal = 0.0
    for update in range(len(amounts)):
        now, amount = slots[update], amounts[update]
        remaining, age = state[1], state[2] - state[1]
        if remaining and now - age == slots[update - 1]:
            goal = held_goal  # the last arrival is in service, whether at once or after a wait
        left = goal - carried_before(capacity, now)
        switch = remaining == 0 or age >= timeout or amount <= ratio * left + credit * age
        start = now if switch else now + remaining
        held_goal = carried_before(capacity, start) + amount
        length = min(end_of(capacity, start, amount) - start, slots[-1] + 1)
        state, delivered, _, sends = slot(state, max(length, 1), none, switch, buffer)
        deliveries = note_delivery(fresh, deliveries, delivered, now + 1, state[0])
        state, _, busy, deliveries = wait_until(
            state, now + 1, slots[update + 1], buffer, fresh, deliveries
        )
        sent += sends + busy
    return deliveries + 1, sent
