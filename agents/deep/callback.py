"""Exact scores in Stable-Baselines3's log."""

import warnings
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.curve import CurvePoint, exact_point
from aoi_gym import AccuracyWarning, Link, as_policy
from aoi_gym.problems import kind_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number


class ExactAgeCallback(BaseCallback):
    """Logs `exact/average_age`, `exact/average_cost`, `exact/gap` and `exact/score`.

    It never alters or stops a run. It scores the model as `evaluate` does, with the same warnings.
    A model with memory has no exact score: its points are empty, with a warning.

    Args:
        link: The link to score on; by default the training environment's.
        every: Timesteps between scores. The final policy is always scored.
        preprocess: What your own observation wrappers do, as for `aoi_gym.as_policy`.

    Attributes:
        curve: The points logged so far.
    """

    def __init__(
        self,
        link: Link | None = None,
        every: int = 10_000,
        preprocess: Callable[[Array], Any] | None = None,
    ) -> None:
        super().__init__()
        self.link = link
        self.every = whole_number("every", every)
        self.curve: list[CurvePoint] = []
        self._preprocess = preprocess
        self._due = 0

    def _on_training_start(self) -> None:
        self._due = self.num_timesteps + self.every

    def _on_step(self) -> bool:
        if self.num_timesteps >= self._due:
            self._log(quick=True)
        return True

    def _on_training_end(self) -> None:
        self._log(quick=False)

    def _log(self, quick: bool) -> None:
        policy = as_policy(self.model, self._preprocess)
        policy.trained_on = self.training_env.get_attr("link", 0)[0]
        try:
            kind = kind_of(self.link or policy.trained_on)
            point = exact_point(self.num_timesteps, policy, kind, quick)
        except ValueError as error:
            warnings.warn(f"no exact score is logged: {error}", AccuracyWarning, stacklevel=1)
            point = CurvePoint(self.num_timesteps, None, None, None)
        self.curve.append(point)
        self._due = (self.num_timesteps // self.every + 1) * self.every
        for name in ("average_age", "average_cost", "gap", "score"):
            if (value := getattr(point, name)) is not None:
                self.logger.record(f"exact/{name}", value)
        self.logger.dump(self.num_timesteps)
