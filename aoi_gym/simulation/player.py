"""Plays one policy against given arrivals, compiled, whatever kind of object the policy is.

A rule that declares its thresholds is looked up in a table. Any other policy is asked for a page
of ages at a time when the kernel first needs one, and a fixed number of pages are kept.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.penalty import Penalty
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.layout import Layout, rows_before
from aoi_gym.policies.switch_asker import SwitchAsker
from aoi_gym.simulation.pieces import slot
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, int64
from aoi_gym.transition import State, at_rest, coast, seen_in_slots

_PAGE_AGES = 128
_PAGES = 2**15
_MAX_TABLE = 4_000_000
_ASK = -1
# A player's fields: `transition.State`, then these.
_NOW, _DELIVERIES, _PREEMPTIONS, _SENT = range(7, 11)
_coast, _seen_in_slots = inlined(coast), inlined(seen_in_slots)


class Clock(NamedTuple):
    """The link runs in ticks, from the age `first_age`. Policies see it in slots."""

    ticks_a_slot: int
    first_age: int


class Arrivals(NamedTuple):
    """One entry an update, in order of time."""

    slots: Array
    columns: Array  # the position of the size that it shows, among the layout's arrivals
    secrets: Array
    coins: Array  # uniform draws for a randomised policy
    lengths: Array = np.empty(0, np.int64)  # the sizes that they show in ticks, if those are finer


class Stretch(NamedTuple):
    """What happened in some slots."""

    summed_age: float
    sent: int
    preemptions: int
    fresh: Array  # rows of (slot, age): the first slot, and each that follows a delivery
    until: int

    @classmethod
    def of_deliveries(cls, fresh: Array, sent: int, until: int) -> "Stretch":
        """For a sender that is not played slot by slot. Preemptions are not counted."""
        ages = Penalty.of("age").total(fresh[:, 1], np.diff(fresh[:, 0], append=until))
        return cls(
            summed_age=float(ages.sum()), sent=int(sent), preemptions=0, fresh=fresh, until=until
        )

    @property
    def deliveries(self) -> int:
        return len(self.fresh) - 1

    def cost(self, penalty: Any, price: float, ticks_a_slot: int = 1) -> float:
        if penalty == "age":
            return self.summed_age / ticks_a_slot + price * self.sent
        slots, ages = self.fresh.T
        lengths = np.diff(slots, append=self.until)
        penalties = Penalty.of(penalty).total_over_ticks(ages, lengths, ticks_a_slot)
        return float(penalties.sum()) + price * self.sent


class _Tables(NamedTuple):
    sizes: Array
    buffer: bool
    ticks_a_slot: int
    largest_size: int
    row_before: Array  # by `size`
    last_switch: Array  # by cell, or _ASK; empty if the policy declares nothing
    keys: Array
    pages: Array


class Player:
    """Carries one policy's state from one stretch of arrivals to the next."""

    def __init__(self, policy: PolicyLike, layout: Layout, clock: Clock) -> None:
        self._layout, self._ticks_a_slot = layout, clock.ticks_a_slot
        self._fields = np.array([*at_rest(clock.first_age), 0, 0, 0, 0])
        self.use(policy)

    def use(self, policy: PolicyLike) -> None:
        """Go on with this policy."""
        self._query, layout = SwitchAsker(policy), self._layout
        row_before, last_switch = self._thresholds()
        self._tables = _Tables(
            sizes=layout.arrivals,
            buffer=layout.buffer,
            ticks_a_slot=self._ticks_a_slot,
            largest_size=layout.largest_size,
            row_before=row_before,
            last_switch=last_switch,
            keys=np.full((_PAGES, 2), -1, np.int64),
            pages=np.empty((_PAGES, _PAGE_AGES)),
        )
        self._pages_used = 0
        # A model may show that it has memory only in its answer, and must do so before play.
        self._query(*np.array([[layout.least_age], [0], [0], [layout.arrivals[0]]]))

    def play(self, arrivals: Arrivals, until: int, log: Array | None = None) -> Stretch:
        """Play up to slot `until`, exclusive.

        `log[i]` receives the (age, remaining, size, switched) that arrival i met.
        """
        log = np.empty((0, 4), np.int64) if log is None else log
        fields, fresh = self._fields, np.empty((len(arrivals.slots) + 4, 2), np.int64)
        fresh[0], fields[_DELIVERIES:] = (fields[_NOW], fields[0]), 0
        total, position = 0.0, 0
        while True:
            cost, position = _play(fields, arrivals, position, until, self._tables, fresh, log)
            total += cost
            if position == len(arrivals.slots):
                deliveries, preemptions, sent = fields[_DELIVERIES:].tolist()
                return Stretch(
                    summed_age=total,
                    sent=sent,
                    preemptions=preemptions,
                    fresh=fresh[: deliveries + 1],
                    until=until,
                )
            self._load_page(int(arrivals.columns[position]))

    def _thresholds(self) -> tuple[Array, Array]:
        layout = self._layout
        if layout.cell_count > _MAX_TABLE or not self._query.declares_changes:
            return np.empty(0, np.int64), np.empty(0, np.int32)
        cell, *states = layout.decision_cells()
        points = self._query.change_points(*states)
        assert points is not None
        positions, ages = points
        young = self._query(np.ones_like(cell), *states)
        last = np.where(young == 1, AGE_LIMIT, np.where(young == 0, 0, _ASK))
        old = self._query(ages, *(column[positions] for column in states))
        last[positions] = np.where((young[positions] == 1) & (old == 0), ages - 1, _ASK)
        last[np.bincount(positions, minlength=len(cell)) > 1] = _ASK
        sizes, heights = layout.blocks()
        table = np.full(layout.cell_count, _ASK, np.int32)
        row_before = np.zeros(sizes[-1] + 1, np.int64)
        table[cell], row_before[sizes] = last, rows_before(heights)
        return row_before, table

    def _load_page(self, column: int) -> None:
        keys, pages = self._tables.keys, self._tables.pages
        if self._pages_used >= _PAGES // 2:
            keys[:], self._pages_used = -1, 0
        state: Any = self._fields.tolist()
        age, remaining, size = seen_in_slots(
            state, self._tables.ticks_a_slot, self._tables.largest_size
        )
        page = min(age, AGE_LIMIT) // _PAGE_AGES
        ages = np.arange(page * _PAGE_AGES, (page + 1) * _PAGE_AGES)
        ages = ages[ages >= self._youngest(age, remaining, size)]
        state = (remaining, size, self._layout.arrivals[column])
        place, *key = _find_page(keys, remaining, size, column, page)
        pages[place, ages % _PAGE_AGES] = self._query(ages, *(np.full(len(ages), n) for n in state))
        keys[place] = key
        self._pages_used += 1

    def _youngest(self, age: int, remaining: Any, size: Any) -> int:
        """A policy is not asked about states that cannot occur. Rounding makes any possible."""
        if self._tables.ticks_a_slot > 1:
            return 1
        return min(int(self._layout.youngest(remaining, size)), age, AGE_LIMIT)


@in_place
def _find_page(
    keys: Array, remaining: int, size: int, column: int, page: int
) -> tuple[int, int, int]:
    """The page's place in an open-addressed table, or the empty one where it belongs; its key."""
    first, second = remaining << 26 | size, column << 26 | page
    place = (((first * 40503 + second) * 0x2545F4914F6CDD1D) >> 40) & (_PAGES - 1)
    while keys[place, 0] >= 0 and (keys[place, 0] != first or keys[place, 1] != second):
        place = (place + 1) & (_PAGES - 1)
    return place, first, second


@inlined
def summed_age(age: int, slots: int) -> float:
    """The sum of the ages of `slots` slots without a delivery, the first of them at `age`."""
    return slots * (age + (slots - 1) / 2)


@inlined
def note_delivery(fresh: Array, deliveries: int, delivered: bool, now: int, age: int) -> int:
    """It writes either way, which is quicker than a branch, and counts only a delivery."""
    row = np.uint64(deliveries + 1)
    fresh[row, 0], fresh[row, 1] = now, age
    return deliveries + delivered


@inlined
def wait_until(
    state: State, now: int, then: int, buffer: bool, fresh: Array, deliveries: int
) -> tuple[State, float, int, int]:
    """Play slots with no arrival. Returns the state, summed age, slots sent and `deliveries`."""
    total, airtime = 0.0, 0
    while True:
        age = state[0]
        state, quiet = _coast(state, then - now)
        total, now = total + summed_age(age, quiet), now + quiet
        airtime += quiet * (state[1] > 0)
        if now == then:
            return state, total, airtime, deliveries
        total, now, airtime = total + state[0], now + 1, airtime + 1
        state, delivered, _, _ = slot(state, int64(0), int64(0), False, buffer)
        deliveries = note_delivery(fresh, deliveries, delivered, now, state[0])


@in_place
def _play(
    fields: Array,
    arrivals: Arrivals,
    index: int,
    until: int,
    tables: _Tables,
    fresh: Array,
    log: Array,
) -> tuple[float, int]:
    """Returns the summed age, and the arrival that lacks a page: past the last if it is done."""
    slots, columns, secrets, coins, lengths = arrivals
    sizes, buffer, ticks_a_slot, largest_size, row_before, last_switch, keys, pages = tables
    state = (fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6])
    now, deliveries, preemptions = fields[_NOW], fields[_DELIVERIES], fields[_PREEMPTIONS]
    total, airtime = 0.0, fields[_SENT]
    while True:
        then = slots[index] if index < len(slots) else until
        state, ages, sent_slots, deliveries = wait_until(
            state, now, then, buffer, fresh, deliveries
        )
        total, now, airtime = total + ages, then, airtime + sent_slots
        if index == len(slots):
            break
        age, remaining, size = state[:3]
        age_in_ticks = age
        if ticks_a_slot > 1:
            age, remaining, size = _seen_in_slots(state, ticks_a_slot, largest_size)
        column, seen, last = columns[index], min(age, AGE_LIMIT), _ASK
        if len(last_switch):
            last = last_switch[
                np.uint64((row_before[np.uint64(size)] + remaining) * len(sizes) + column)
            ]
        switch = seen <= last
        if last == _ASK:
            place = _find_page(keys, remaining, size, column, seen // _PAGE_AGES)[0]
            if keys[place, 0] < 0:
                break
            switch = coins[index] < pages[place, seen % _PAGE_AGES]
        if len(log):
            log[index, 0], log[index, 1], log[index, 2], log[index, 3] = (
                age,
                remaining,
                size,
                switch,
            )
        arrival = lengths[index] if ticks_a_slot > 1 else sizes[np.uint64(column)]
        arrival = max(arrival, 1)  # tells the compiler that there is one
        state, delivered, preempted, sent = slot(state, arrival, secrets[index], switch, buffer)
        total, now, airtime, index = total + age_in_ticks, now + 1, airtime + sent, index + 1
        deliveries = note_delivery(fresh, deliveries, delivered, now, state[0])
        preemptions += preempted
    fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6] = state
    fields[_NOW], fields[_DELIVERIES], fields[_PREEMPTIONS] = now, deliveries, preemptions
    fields[_SENT] = airtime
    return total, index
