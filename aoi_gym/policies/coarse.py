"""A rule that was solved in longer slots and for fewer sizes, acting on the true ones."""

import numpy as np

from aoi_gym.link import AGE_LIMIT, link_over
from aoi_gym.policies.base import Policy, vetted
from aoi_gym.policies.threshold import ThresholdPolicy, as_thresholds
from aoi_gym.support.arrays import Array


class CoarseRule(Policy):
    """Rounds each state to the nearest in `rule`'s table, whose slots are `step` of its own.

    Sizes well above the table's fall back to shortest remaining.
    """

    def __init__(self, rule: ThresholdPolicy, step: int) -> None:
        self.rule, self.step = rule, step

    @vetted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        state, covered = self._rounded(remaining, size, arrival)
        chance = self.rule.switch_probability(self._steps(np.minimum(age, AGE_LIMIT)), *state)
        return np.where(covered, chance, (remaining == 0) | (arrival <= remaining))

    @vetted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        positions, ages = self.rule.change_points(*self._rounded(remaining, size, arrival)[0])
        return positions, np.clip(ages * self.step - self.step // 2, 1, AGE_LIMIT)

    def tabulated(self) -> ThresholdPolicy:
        """A plain table in the longer slots, with every size up to the largest."""
        link = self.rule.link
        every_size = link_over(link.to_dict(), {"sizes": range(1, link.max_size + 1)})
        return as_thresholds(every_size, {CoarseRule(self.rule, 1): 1.0})

    def _steps(self, slots: Array) -> Array:
        return np.maximum((2 * slots + self.step) // (2 * self.step), 1)

    def _rounded(
        self, remaining: Array, size: Array, arrival: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        layout, busy = self.rule.layout, remaining > 0
        (sizes, heights), arrivals = layout.blocks(), layout.arrivals
        block, column = self._nearest(sizes, size), self._nearest(arrivals, arrival)
        covered = (arrival <= reach(arrivals, self.step)) & (size <= reach(sizes, self.step))
        covered &= ~busy | (heights[block] > 1)
        if not layout.buffer:  # then this switch is best for certain
            covered &= arrival > remaining
        left = np.minimum(self._steps(remaining), heights[block] - 1) * busy
        return (left, sizes[block] * (left > 0), arrivals[column]), covered

    def _nearest(self, values: Array, slots: Array) -> Array:
        return np.searchsorted(self.step * (values[:-1] + values[1:]), 2 * slots)


def reach(sizes: Array, step: int) -> int:
    """The largest size that is still rounded to the table's."""
    return int(sizes[-1]) * step * 5 // 4 + step // 2
