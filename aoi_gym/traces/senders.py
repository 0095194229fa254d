"""The senders that need no table, on a link whose rate is constant or varies.

These play a trace from one event to the next, since `transition.advance` knows neither a queue nor
a varying rate. The tests compare them with it where both apply.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.player import Stretch
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, int64
from aoi_gym.traces.replaying import Replay
from aoi_gym.traces.trace import Trace


class Queue(NamedTuple):
    """FIFO, behind a throttle that lets an update in only `spacing` slots after the last."""

    spacing: int = 1

    def replayed(self, trace: Trace, goal: Link) -> Replay:
        fresh = _room_for_deliveries(trace)
        count, sent = _queue(trace.arrivals.copy(), *trace.work(), self.spacing, fresh)
        return Replay.of(trace, Stretch.of_deliveries(fresh[:count], sent, trace.slots), goal)


class Preempter(NamedTuple):
    """Takes an arrival when idle, or when the update in service is `timeout` slots old, or if

        arrival <= ratio * what is left + credit * that age.

    Amounts are in slots, or on a varying link in bits.
    """

    buffer: bool
    ratio: float = 0.0
    credit: float = 0.0
    timeout: float = math.inf

    def replayed(self, trace: Trace, goal: Link) -> Replay:
        fresh, slots = _room_for_deliveries(trace), np.append(trace.arrivals, trace.slots)
        amounts, carried = trace.work()
        settings = (self.buffer, float(self.ratio), float(self.credit), float(self.timeout))
        count, sent = _preempt(slots, amounts, carried, *settings, fresh)
        return Replay.of(trace, Stretch.of_deliveries(fresh[:count], sent, trace.slots), goal)


def _room_for_deliveries(trace: Trace) -> Array:
    fresh = np.zeros((len(trace) + 1, 2), np.int64)
    fresh[0, 1] = trace.first_age
    return fresh


@inlined
def end_of(carried: Array, start: int, amount: int) -> int:
    """The slot after that in which an update begun at `start` ends, or one past the trace."""
    if len(carried) == 0:
        return start + amount
    low, high = start, len(carried)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if carried[middle] >= carried[start] + amount else (middle, high)
    return high


@in_place
def _queue(
    slots: Array, amounts: Array, carried: Array, spacing: int, fresh: Array
) -> tuple[int, int]:
    count, sent, free, allowed, until = 1, 0, int64(0), 0, slots[-1] + 1
    for update in range(len(slots)):
        if slots[update] >= allowed and free < until:
            start, allowed = max(slots[update], free), slots[update] + spacing
            free = end_of(carried, start, amounts[update])
            sent += min(free, until) - start
            fresh[count, 0], fresh[count, 1] = free, free - slots[update]
            count += free <= until
    return count, sent


@in_place
def _preempt(
    slots: Array,
    amounts: Array,
    carried: Array,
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
            done = carried[now] - carried[start] if len(carried) else now - start
            age, left = now - slots[serving], amounts[serving] - done
            switch = age >= timeout or amounts[update] <= ratio * left + credit * age
        if switch:
            serving, start, ends = update, now, end_of(carried, now, amounts[update])
        while serving >= 0:
            sent, now = sent + min(ends, then) - now, ends
            if ends > then:
                break
            fresh[count, 0], fresh[count, 1] = ends, ends - slots[serving]
            count += 1
            if buffer and serving < update and ends < then:
                serving, start, ends = update, now, end_of(carried, now, amounts[update])
            else:
                serving = -1
    return count, sent
