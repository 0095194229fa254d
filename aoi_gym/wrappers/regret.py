"""A learner's regret: the sum of Q(s, a) - V(s) over its slots, by the optimum's values.

It does not depend on the length of the episodes. The meter keeps it, out of the learner's sight.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.problems import Kind
from aoi_gym.simulation.scored import Losses
from aoi_gym.support.arrays import Array

_POINTS_A_DECADE = 8
_BATCH = 2**14  # slots whose losses are looked up at once

RegretCurve = list[tuple[int, float]]


class RegretRecord:
    def __init__(self, kind: Kind[Any]) -> None:
        self._kind, self._total, self._slots, self._next_point = kind, 0.0, 0, 1.0
        self._waiting: list[tuple[Array, Array, Array]] = []
        self._waiting_count = 0
        self._points: RegretCurve = []

    def add(self, observations: Array, actions: Array, costs: Array, slots_used: int) -> None:
        """Each has a row for each copy that has acted. They must not be written to later."""
        self._waiting.append((observations, actions, costs))
        self._waiting_count += len(actions)
        self._slots = slots_used
        if slots_used >= self._next_point:
            self._next_point = slots_used * 10 ** (1 / _POINTS_A_DECADE)
            self._points.append((slots_used, self._summed()))
        elif self._waiting_count >= _BATCH:
            self._summed()

    def curve(self) -> RegretCurve | None:
        """(slots, regret), up to the last slot. None if none was played, or it is unknown."""
        if not self._points or math.isnan(total := self._summed()):
            return None
        return list((dict(self._points) | {self._slots: total}).items())

    def _summed(self) -> float:
        waiting, self._waiting, self._waiting_count = self._waiting, [], 0
        if waiting and self._losses is not None:
            observations, actions, costs = map(np.concatenate, zip(*waiting, strict=True))
            if len(actions):
                columns = self._losses.numbered(actions)
                losses = self._losses.by_action(observations)[np.arange(len(actions)), columns]
                beyond = self._losses.past_caps(observations, actions, costs)
                self._total += float((losses + beyond).sum())
        return math.nan if self._losses is None else self._total

    @cached_property
    def _losses(self) -> Losses | None:
        try:
            return self._kind.losses()
        except (TypeError, ValueError):  # the problem has no values, or is past a limit
            return None
