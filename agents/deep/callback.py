"""Exact scores in Stable-Baselines3's log."""

from stable_baselines3.common.callbacks import BaseCallback

from agents.curve import CurvePoint, exact_point
from aoi_gym import Link
from aoi_gym.checks import whole_number
from aoi_gym.wrappers import BarePolicy


class ExactAgeCallback(BaseCallback):
    """Logs `exact/average_age`, `exact/gap` and `exact/score`. It never alters or stops a run.

    It works with any SB3 model on the bare environment or behind `aoi_gym.wrappers`.

    Args:
        link: The link to score on; by default the training environment's.
        every: Timesteps between scores. The final policy is always scored.

    Attributes:
        curve: The points logged so far.
    """

    def __init__(self, link: Link | None = None, every: int = 10_000) -> None:
        super().__init__()
        self.link = link
        self.every = whole_number("every", every)
        self.curve: list[CurvePoint] = []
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
        env = self.training_env
        policy = BarePolicy(
            self.model, env.get_attr("link", 0)[0], env.has_attr("takes_idle_arrivals")
        )
        point = exact_point(self.num_timesteps, policy, self.link or policy.link, quick)
        self.curve.append(point)
        self._due = (self.num_timesteps // self.every + 1) * self.every
        for name in ("average_age", "gap", "score"):
            if (value := getattr(point, name)) is not None:
                self.logger.record(f"exact/{name}", value)
        self.logger.dump(self.num_timesteps)
