"""A rule that was solved in longer slots and for fewer sizes, acting on the true ones."""

from bisect import bisect_right
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT, link_over
from aoi_gym.policies.base import Policy, trusted
from aoi_gym.policies.header import as_header
from aoi_gym.policies.threshold import ThresholdPolicy, as_thresholds
from aoi_gym.support.arrays import Array
from aoi_gym.support.moved import upgraded_by

State = tuple[Any, Any, Any]  # (remaining, size, arrival), as numbers or as arrays
Flips = list[int]  # the ages at which the answer changes; below the first it is to skip
_ALWAYS: Flips = [0]
_NEVER: Flips = []
_MOST_REMEMBERED = 20_000


class CoarseRule(Policy):
    """Rounds each state to the nearest in `rule`'s table, whose slots are `step` of its own.

    Sizes well above the table's fall back to shortest remaining. A hidden update that outlasts
    them all is dropped.

    Args:
        rule: The table.
        step: The length of its slots.
        follows_table: Leave two more cases to the table, as the adaptive sender does. Otherwise an
            idle link takes any very large arrival, and with no buffer a shorter one always wins.
    """

    __setstate__ = upgraded_by("coarse_rule")

    def __init__(self, rule: ThresholdPolicy, step: int, follows_table: bool = False) -> None:
        self.rule, self.step, self._follows_table = rule, step, follows_table
        self._sizes, self._heights = rule.layout.blocks()
        self._arrivals = rule.layout.arrivals
        self._size_edges = step * (self._sizes[:-1] + self._sizes[1:])
        self._arrival_edges = step * (self._arrivals[:-1] + self._arrivals[1:])
        self._largest_size = _reach(self._sizes, step)
        self._largest_arrival = _reach(self._arrivals, step)
        self._known: dict[State, Flips] = {}

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        state, covered, otherwise = self._rounded(remaining, size, arrival)
        chance = self.rule.switch_probability(self._steps(np.minimum(age, AGE_LIMIT)), *state)
        return np.where(covered, chance, otherwise)

    @trusted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        state, covered, _ = self._rounded(remaining, size, arrival)
        positions, ages = self.rule.change_points(*state)
        ages = self._first_age_of(ages)
        matter = covered[positions] & (ages > 1) & (ages <= AGE_LIMIT)
        return positions[matter], ages[matter]

    def switches(self, age: int, remaining: int, size: int, arrival: int) -> bool:
        """One decision, far sooner than through arrays."""
        if (flips := self._known.get((remaining, size, arrival))) is None:
            state, covered, otherwise = self._rounded(*np.array((remaining, size, arrival)))
            flips = _ALWAYS if otherwise else _NEVER
            if covered:
                flips = self._flips_by_cell.get(state, flips)
            if len(self._known) < _MOST_REMEMBERED:
                self._known[remaining, size, arrival] = flips
        return bisect_right(flips, min(age, AGE_LIMIT)) % 2 == 1

    def tabulated(self) -> ThresholdPolicy:
        """A plain table in the longer slots, with every size up to the largest."""
        link = self.rule.link
        every_size = link_over(link.to_dict(), {"sizes": range(1, link.max_size + 1)})
        return as_thresholds(every_size, {CoarseRule(self.rule, 1): 1.0})

    def header(self, slot_seconds: float | None, rate: float | None) -> str:
        """In C, with the same rounding."""
        rounding = _ROUNDING.format(
            sure="" if self.rule.link.buffer else "    if (arrival <= remaining) return 1;\n",
            largest_arrival=self._largest_arrival,
            largest_size=self._largest_size,
            step=self.step,
            columns=len(self._arrivals),
            blocks=len(self._sizes),
        )
        title = f"{self.rule.link}, in steps of {self.step} slots"
        return as_header(self.rule, slot_seconds, rate=rate, title=title, rounding=rounding)

    def _rounded(self, remaining: Any, size: Any, arrival: Any) -> tuple[State, Any, Any]:
        """The table's state, whether that decides, and the answer if it does not."""
        link, busy = self.rule.link, remaining > 0
        otherwise = ~busy | (arrival <= remaining)
        if link.hidden:  # only the slots sent and waited mean anything
            shift = self._arrivals[0] * self.step - arrival
            remaining, size, arrival = remaining + shift, size + shift, arrival + shift
            covered = remaining > 0
            otherwise |= ~covered
        else:
            covered = (arrival <= self._largest_arrival) & (size <= self._largest_size)
        block = self._size_edges.searchsorted(2 * size)
        column = self._arrival_edges.searchsorted(2 * arrival)
        left = np.minimum(self._steps(remaining), self._heights[block] - 1) * busy
        covered &= ~busy | (left > 0)
        if self._follows_table:
            covered |= ~busy
        elif not link.buffer:  # then a switch to a shorter update is best for certain
            covered &= arrival > remaining
        return (left, self._sizes[block] * (left > 0), self._arrivals[column]), covered, otherwise

    def _steps(self, slots: Any) -> Any:
        return np.maximum((2 * slots + self.step) // (2 * self.step), 1)

    def _first_age_of(self, steps: Any) -> Any:
        return steps * self.step - self.step // 2

    @cached_property
    def _flips_by_cell(self) -> dict[State, Flips]:
        def first_age(steps: int) -> int:
            return self._first_age_of(steps) if steps > 1 else 0

        skips: dict[State, Flips] = defaultdict(list)
        for remaining, size, arrival, first, last in self.rule.exceptions.tolist():
            skips[remaining, size, arrival] += [first_age(first), first_age(last + 1)]
        flips: dict[State, Flips] = {}
        for remaining, size, arrival, last in self.rule.rows().tolist():
            cell = (remaining, size, arrival)
            flips[cell] = [0, *skips.get(cell, ()), first_age(last + 1)] if last else _NEVER
        return flips


def _reach(sizes: Array, step: int) -> int:
    """The largest size that is still rounded to the table's."""
    return int(sizes[-1]) * step * 5 // 4 + step // 2


_ROUNDING = """\
{sure}    {{ /* round to the nearest state of the table */
        const int fallback = !remaining || arrival <= remaining;
        if (arrival > {largest_arrival}UL || size > {largest_size}UL) return fallback;
        for (i = 0; i + 1 < {columns}; i++)
            if (2 * arrival <= {step}UL * (arrivals[i] + arrivals[i + 1])) break;
        arrival = arrivals[i];
        for (i = 0; i + 1 < {blocks}; i++)
            if (2 * size <= {step}UL * (sizes[i] + sizes[i + 1])) break;
        age = age > 16777216UL ? 16777216UL : age;
        age = age < {step}UL ? 1 : (2 * age + {step}UL) / (2 * {step}UL);
        if (remaining) {{
            if (heights[i] < 2) return fallback;
            size = sizes[i];
            remaining = remaining < {step}UL ? 1 : (2 * remaining + {step}UL) / (2 * {step}UL);
            if (remaining >= heights[i]) remaining = heights[i] - 1UL;
        }}
    }}
"""
