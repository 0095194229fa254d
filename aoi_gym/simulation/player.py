"""Plays one policy against given arrivals, compiled, whatever kind of object the policy is.

A rule that declares its thresholds is looked up in a table. Any other policy is asked for a page
of ages at a time when the kernel first needs one, and a fixed number of pages are kept.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.layout import cell_count, decision_cells, rows_before
from aoi_gym.policies.query import PolicyQuery
from aoi_gym.simulation.pieces import slot
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, kernel

_PAGE_AGES = 128
_PAGES = 2**15
_MAX_TABLE = 4_000_000
_ASK = -1
# The fields of a player's state.
_NOW, _AGE, _REMAINING, _SIZE, _DOOMED, _BLOCK, _DELIVERIES, _PREEMPTIONS = range(8)


class Arrivals(NamedTuple):
    """One entry an update, in order of time."""

    slots: Array
    columns: Array  # the size's position among the link's sizes
    doomed: Array
    coins: Array  # uniform draws for a randomised policy


class Player:
    """Carries one policy's state from one stretch of arrivals to the next."""

    def __init__(self, policy: Any, sizes: Array) -> None:
        self._query = PolicyQuery(policy)
        self._sizes, self._before = sizes, rows_before(sizes)
        self._last_switch = self._threshold_table()
        self._keys = np.full((_PAGES, 2), -1, np.int64)
        self._pages = np.empty((_PAGES, _PAGE_AGES))
        self._pages_used = 0
        self._state = np.zeros(8, np.int64)
        self._state[_AGE] = sizes[0]
        # A model may show that it has memory only in its answer, and must do so before play.
        self._query(*np.array([[sizes[0]], [0], [0], [sizes[0]]]))

    @property
    def deliveries(self) -> int:
        return int(self._state[_DELIVERIES])

    @property
    def preemptions(self) -> int:
        return int(self._state[_PREEMPTIONS])

    def play(self, arrivals: Arrivals, until: int, log: Array | None = None) -> float:
        """Play up to slot `until`, exclusive, and return the sum of the ages.

        `log[i]` receives the (age, remaining, size, switched) that arrival i met.
        """
        log = np.empty((0, 4), np.int64) if log is None else log
        tables = (self._sizes, self._before, self._last_switch, self._keys, self._pages)
        total, position = 0.0, 0
        while True:
            cost, position, cell = _play(self._state, arrivals, position, until, *tables, log)
            total += cost
            if cell < 0:
                return total
            self._load_page(cell, int(self._sizes[arrivals.columns[position]]))

    def _threshold_table(self) -> Array:
        """The last switching age of each cell, or _ASK; empty if the policy declares nothing."""
        cells = cell_count(self._sizes)
        if cells > _MAX_TABLE or not self._query.declares_changes:
            return np.empty(0, np.int32)
        cell, *states = decision_cells(self._sizes)
        points = self._query.change_points(*states)
        assert points is not None
        positions, ages = points
        young = self._query(np.ones_like(cell), *states)
        last = np.where(young == 1, AGE_LIMIT, np.where(young == 0, 0, _ASK))
        old = self._query(ages, *(column[positions] for column in states))
        last[positions] = np.where((young[positions] == 1) & (old == 0), ages - 1, _ASK)
        last[np.bincount(positions, minlength=len(cell)) > 1] = _ASK
        table = np.zeros(cells, np.int32)
        table[cell] = last
        return table

    def _load_page(self, cell: int, arrival: int) -> None:
        if self._pages_used >= _PAGES // 2:
            self._keys[:], self._pages_used = -1, 0
        age, remaining, size = self._state[[_AGE, _REMAINING, _SIZE]]
        page = min(age, AGE_LIMIT) // _PAGE_AGES
        ages = np.arange(page * _PAGE_AGES, (page + 1) * _PAGE_AGES)
        ages = ages[ages >= self._sizes[0] + size - remaining]
        chance = self._query(ages, *(np.full(len(ages), n) for n in (remaining, size, arrival)))
        place = _find_page(self._keys, cell, page)
        self._keys[place], self._pages[place, ages % _PAGE_AGES] = (cell, page), chance
        self._pages_used += 1


@kernel
def _find_page(keys: Array, cell: int, page: int) -> int:
    """The page's place in an open-addressed table, or the empty place where it belongs."""
    place = (cell * 40503 + page * 7919) & (_PAGES - 1)
    while keys[place, 0] >= 0 and (keys[place, 0] != cell or keys[place, 1] != page):
        place = (place + 1) & (_PAGES - 1)
    return place


@inlined
def summed_age(age: int, slots: int) -> float:
    """The cost of `slots` slots without a delivery, the first of them at `age`."""
    return slots * (age + (slots - 1) / 2)


@inlined
def _coast(
    age: int, remaining: int, size: int, doomed: bool, slots: int
) -> tuple[float, int, int, int, bool, bool]:
    """Play `slots` slots without an arrival. Returns their cost, the state and any delivery.

    Only the slot that finishes an update does more than count, so the others are summed at once.
    """
    before = min(slots, remaining - 1) if remaining > 0 else slots
    cost = summed_age(age, before)
    age += before
    if before == slots:
        return cost, age, max(remaining - before, 0), size, doomed, False
    cost += age
    age, remaining, size, doomed, delivered, _ = slot(age, 1, size, doomed, 0, False, False)
    after = slots - before - 1
    return cost + summed_age(age, after), age + after, remaining, size, doomed, delivered


@kernel
def _play(
    state: Array,
    arrivals: Arrivals,
    first: int,
    until: int,
    sizes: Array,
    before: Array,
    last_switch: Array,
    keys: Array,
    pages: Array,
    log: Array,
) -> tuple[float, int, int]:
    """Returns the cost so far, the next arrival, and the cell that lacks a page (-1: done)."""
    slots, columns, lost, coins = arrivals
    now, age, remaining, size = state[_NOW], state[_AGE], state[_REMAINING], state[_SIZE]
    doomed, block = state[_DOOMED] != 0, state[_BLOCK]
    total, deliveries, preemptions, missing, index = 0.0, 0, 0, -1, first
    while True:
        then = slots[index] if index < len(slots) else until
        cost, age, remaining, size, doomed, delivered = _coast(
            age, remaining, size, doomed, then - now
        )
        total, deliveries, now = total + cost, deliveries + delivered, then
        if index == len(slots):
            break
        column, seen = columns[index], min(age, AGE_LIMIT)
        cell = (before[block] + remaining) * (remaining > 0) * len(sizes) + column
        last = last_switch[cell] if len(last_switch) else _ASK
        switch = seen <= last
        if last == _ASK:
            place = _find_page(keys, cell, seen // _PAGE_AGES)
            if keys[place, 0] < 0:
                missing = cell
                break
            switch = coins[index] < pages[place, seen % _PAGE_AGES]
        if len(log):
            log[index, 0], log[index, 1], log[index, 2], log[index, 3] = (
                age,
                remaining,
                size,
                switch,
            )
        total += age
        age, remaining, size, doomed, delivered, preempted = slot(
            age, remaining, size, doomed, sizes[column], lost[index], switch
        )
        block = column if switch else block
        deliveries, preemptions = deliveries + delivered, preemptions + preempted
        now, index = now + 1, index + 1
    state[_NOW], state[_AGE], state[_REMAINING], state[_SIZE] = now, age, remaining, size
    state[_DOOMED], state[_BLOCK] = doomed, block
    state[_DELIVERIES] += deliveries
    state[_PREEMPTIONS] += preemptions
    return total, index, missing
