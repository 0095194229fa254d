"""The least cost that any decisions reach on one trace.

It follows both actions at every arrival, and keeps only the *courses* that could still be best.
Of two with the same update in service, one is dropped if it has cost no less so far and what it
last delivered is no fresher. Few survive that, so the time is linear in the trace.
"""

from typing import Any

import numpy as np

from aoi_gym.link import Link
from aoi_gym.penalty import AGE, Penalty, penalty_at
from aoi_gym.simulation.arrivals.timeline import CapacityCurve, end_of
from aoi_gym.simulation.arrivals.trace import Trace, require_trace
from aoi_gym.simulation.player import Stretch, summed_age
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, int64, kernel
from aoi_gym.support.errors import LimitError
from aoi_gym.traces.replaying import Replay, sender_of

_MAX_SUMMED_SLOTS = 10**9
_MAX_COURSES = 100_000
# `born` is of what it last delivered, and `last` that delivery's number. `serving` is -1 when idle.
_COURSE = np.dtype(
    [(name, np.int64) for name in ("born", "serving", "ends", "sent", "last")] + [("cost", float)]
)
_penalty_at = inlined(penalty_at)


def hindsight(trace: Trace, **sender: Any) -> Replay:
    """The best replay for a sender that knows every arrival and its size in advance.

    Args:
        trace: The updates. On a varying link it knows the capacity in advance too.
        sender: Any of `Link`'s `buffer`, `penalty` and `price`.

    Returns:
        A replay that no policy of that kind of sender beats on this trace.

    Raises:
        LimitError: The trace is too long for this penalty, or the price too high.
    """
    settings = sender_of(sender)
    return Replay.of(require_trace(trace, may_vary=True), _best_course(trace, settings), settings)


def _best_course(trace: Trace, sender: Link) -> Stretch:
    penalty, timeline = Penalty.of(sender.penalty), trace.timeline
    if penalty.kind != AGE and penalty.settles_at is None and trace.slots > _MAX_SUMMED_SLOTS:
        raise LimitError(
            f"with the penalty {sender.penalty} a trace may have {_MAX_SUMMED_SLOTS:,} slots, "
            f"got {trace.slots:,}; use longer slots"
        )
    fresh, sent = _search(
        slots=np.append(timeline.arrivals, timeline.ticks),
        sizes=timeline.amounts,
        capacity=timeline.capacity,
        first_age=timeline.first_age,
        ticks_a_slot=timeline.ticks_a_slot,
        buffer=sender.buffer,
        penalty=penalty,
        settles_at=penalty.settles_at or 2**62 // timeline.ticks_a_slot,
        price=sender.price,
        room=np.zeros((2, 2 * _MAX_COURSES + 2), _COURSE),
    )
    if sent < 0:
        raise LimitError(
            f"hindsight has over {_MAX_COURSES:,} courses to follow at once; use a lower price or "
            "a faster link"
        )
    return Stretch.of_deliveries(fresh, sent, timeline.ticks)


@inlined
def _summed_penalty(
    penalty: Penalty, settles_at: int, ticks_a_slot: int, age: int, ticks: int
) -> float:
    """`Penalty.total_over_ticks` for one stretch."""
    kind, parameter, listed = penalty
    if kind == AGE:
        return summed_age(age, ticks) / ticks_a_slot
    total, in_slots = 0.0, (age - 1) // ticks_a_slot + 1
    while ticks > 0:
        alike = ticks if in_slots >= settles_at else min(in_slots * ticks_a_slot - age + 1, ticks)
        total += alike * _penalty_at(kind, parameter, listed, in_slots)
        age, ticks, in_slots = age + alike, ticks - alike, in_slots + 1
    return total


@inlined
def _copy(target: Array, to: int, source: Array, at: int) -> None:
    new, old = target[to], source[at]
    new.born, new.serving, new.ends = old.born, old.serving, old.ends
    new.sent, new.last, new.cost = old.sent, old.last, old.cost


@inlined
def _beats(courses: Array, first: int, second: int, stale: int, priced: bool) -> bool:
    """All that was born by `stale` is equally old to the penalty."""
    one, other = courses[first], courses[second]
    sooner = one.ends == other.ends or (one.ends < other.ends and not priced)
    fresher = max(one.born, stale) >= other.born
    return one.serving == other.serving and sooner and fresher and one.cost <= other.cost


@inlined
def _admit(courses: Array, first: int, count: int, stale: int, priced: bool) -> int:
    """Add courses[count] to courses[first:count], unless it is beaten. Returns the new count."""
    new, kept = count, first
    for other in range(first, count):
        if _beats(courses, other, new, stale, priced):
            return count
    for other in range(first, count + 1):
        if other == new or not _beats(courses, new, other, stale, priced):
            _copy(courses, kept, courses, other)
            kept += 1
    return kept


@kernel
def _search(
    slots: Array,
    sizes: Array,
    capacity: CapacityCurve,
    first_age: int,
    ticks_a_slot: int,
    buffer: bool,
    penalty: Penalty,
    settles_at: int,
    price: float,
    room: Array,
) -> tuple[Array, int]:
    """Returns `Stretch.fresh`, and the slots sent or -1. `slots` ends with the trace's end."""
    courses, changed = room[0], room[1]
    log = np.zeros((4 * len(sizes) + 4, 3), np.int64)  # (slot, born, the delivery before)
    courses[0].born, courses[0].serving, log[0, 1] = -first_age, -1, -first_age
    count, logged, priced = int64(1), 1, price > 0
    for update in range(len(sizes)):
        now, then, old = slots[update], slots[update + 1], count
        ends, settled = end_of(capacity, now, sizes[update]), settles_at * ticks_a_slot
        for index in range(old):  # switch
            _copy(courses, count, courses, index)
            courses[count].serving, courses[count].ends = update, ends
            count = _admit(courses, old, count, now - settled, priced)
        if count > _MAX_COURSES:
            return log[:0, :2], -1
        if logged + 2 * count > len(log):
            log = np.concatenate((log, np.zeros((len(log) + 2 * count, 3), np.int64)))

        kept = moved = int64(0)
        for index in range(count):
            course, time, was = courses[index], now, courses[index].last
            holds = buffer and 0 <= course.serving < update
            while time < then:
                busy = course.serving >= 0
                until = min(course.ends, then) if busy else then
                course.cost += _summed_penalty(
                    penalty, settles_at, ticks_a_slot, time - course.born, until - time
                )
                course.cost += price * busy * (until - time)
                course.sent, time = course.sent + busy * (until - time), until
                if busy and course.ends == until:
                    course.born, course.serving, course.ends = slots[course.serving], -1, 0
                    log[logged, 0], log[logged, 1], log[logged, 2] = until, course.born, course.last
                    course.last, logged = logged, logged + 1
                    if holds and until < then:
                        course.serving, holds = update, False
                        course.ends = end_of(capacity, until, sizes[update])
            if course.serving >= 0 and course.last == was:
                _copy(courses, kept, courses, index)
                kept += 1
            else:
                _copy(changed, moved, courses, index)
                moved = _admit(changed, int64(0), moved, then - settled, priced)
        for index in range(moved):
            _copy(courses, kept + index, changed, index)
        count = kept + moved

    best = 0
    for index in range(count):
        best = index if courses[index].cost < courses[best].cost else best
    fresh, length, last = np.zeros((len(sizes) + 1, 2), np.int64), 0, courses[best].last
    while length == 0 or fresh[len(fresh) - length, 0] > 0:
        length += 1
        fresh[len(fresh) - length, 0] = log[last, 0]
        fresh[len(fresh) - length, 1], last = log[last, 0] - log[last, 1], log[last, 2]
    return fresh[len(fresh) - length :], courses[best].sent
