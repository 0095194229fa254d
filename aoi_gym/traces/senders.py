"""The senders that need no table, on a link whose rate is constant or varies.

These play a trace from one event to the next, since `transition.advance` knows neither a queue nor
a varying rate. The tests compare them with it where both apply.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.arrivals.timeline import CapacityCurve, Timeline, carried_before, end_of
from aoi_gym.arrivals.trace import Trace
from aoi_gym.link import Link
from aoi_gym.simulation.player import Stretch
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
    fresh = np.zeros((len(timeline.arrivals) + 1, 2), np.int64)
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
    count, sent, serving, start, ends = 1, 0, -1, int64(0), int64(0)
    for update in range(len(amounts)):
        now, then, switch = slots[update], slots[update + 1], True
        if serving >= 0:
            done = carried_before(capacity, now) - carried_before(capacity, start)
            age, left = now - slots[serving], amounts[serving] - done
            switch = age >= timeout or amounts[update] <= ratio * left + credit * age
        if switch:
            serving, start, ends = update, now, end_of(capacity, now, amounts[update])
        while serving >= 0:
            sent, now = sent + min(ends, then) - now, ends
            if ends > then:
                break
            fresh[count, 0], fresh[count, 1] = ends, ends - slots[serving]
            count += 1
            if buffer and serving < update and ends < then:
                serving, start, ends = update, now, end_of(capacity, now, amounts[update])
            else:
                serving = -1
    return count, sent
