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
    steps_an_update: float

    @classmethod
    def of(cls, config: RunConfig, several_sources: bool) -> "Schedule":
        points, growth = (8, 1.0) if several_sources else (40, 0.25)  # joint scores are slow
        spacing = -(-config.steps // points)
        stretch = min(spacing, _LONGEST_STRETCH // (100 if config.plain else 1))
        # The adaptive sender's rounds grow as the points do, so each gets one.
        update = math.inf if config.algo == "adaptive" else config.rollout
        if config.plain and config.algo != "dqn" and "n_steps" not in config.hyperparameters:
            update *= {"ppo": 2048, "a2c": 5}[config.algo]  # Stable-Baselines3's own n_steps
        return cls(config.slots is not None, spacing, stretch, growth, update)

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
