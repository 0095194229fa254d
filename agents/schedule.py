"""Where in its budget a run can stop, and where its curve has points."""

import math
from typing import NamedTuple

from agents.config import RunConfig
from agents.curve import CurvePoint

_LONGEST_STRETCH = 250_000  # steps between places where a run can stop


class Schedule(NamedTuple):
    """A curve has more points early on, where most of the regret is made."""

    in_slots: bool
    spacing: int
    stretch: int
    growth: float

    @classmethod
    def of(cls, config: RunConfig, scores_are_quick: bool) -> "Schedule":
        points, growth = (40, 0.25) if scores_are_quick else (8, 1.0)
        spacing = math.ceil(config.steps / points)
        stretch = min(spacing, _LONGEST_STRETCH // (100 if config.plain else 1))
        return cls(
            in_slots=config.slots is not None, spacing=spacing, stretch=stretch, growth=growth
        )

    def pause_after(self, used: int) -> int:
        if self.in_slots:
            return used + min(self.stretch, int(self.growth * used))
        return (used // self.stretch + 1) * self.stretch

    def point_after(self, last: CurvePoint) -> int:
        used = (last.slots or 0) if self.in_slots else last.steps
        grown = used + max(int(self.growth * used), 64)
        if self.in_slots:
            return min(grown, used + self.spacing)
        return min(grown, (used // self.spacing + 1) * self.spacing)
