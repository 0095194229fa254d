"""A trained agent, and its way to and from a run folder."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from agents.registry import make_policy
from agents.run_folder import (
    CURVE_PICTURE,
    POLICY_PICTURE,
    Run,
    claimed,
    damaged,
    read_run,
    write_run,
)
from aoi_gym import LimitError, Policy
from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.base import vetted
from aoi_gym.support.arrays import Array
from aoi_gym.support.files import PathLike


class TrainedAgent(Policy):
    """What `train` and `load` return. `predict` takes the bare environment's observations.

    Attributes:
        link: The link that it was trained on.
        config: The algorithm, seed, budget and hyperparameters.
        steps: The steps taken.
        finished: False for a checkpoint of a run that has not used its budget.
        curve: (steps, average_age, gap, score) along the run; each also has `average_cost`.
        model: The Stable-Baselines3 model, or None for the tabular agent. Unless the run was
            plain, its inputs are those of `aoi_gym.wrappers.ScaledObservation`.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._policy = make_policy(run.link, run.config, run.weights)
        self.link = self.trained_on = run.link
        self.config, self.steps, self.curve = run.config, run.steps, run.curve
        self.finished = run.steps >= run.config.steps
        self.model: Any = getattr(self._policy, "model", None)
        self.query_cost = self._policy.query_cost

    @vetted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        return self._policy.switch_probability(np.minimum(age, AGE_LIMIT), remaining, size, arrival)

    def with_sampling(self) -> Policy:
        sampling = copy.copy(self)
        sampling._policy = self._policy.with_sampling()
        return sampling

    def save(self, folder: PathLike, overwrite: bool = False) -> Path:
        """Write the run as it was trained, with its learning curve and policy map."""
        with claimed(Path(folder), overwrite):
            write_run(Path(folder), self._run)
            draw_pictures(self, Path(folder))
        return Path(folder)

    def __repr__(self) -> str:
        return f"<TrainedAgent {self.config.algo}, seed {self.config.seed}, on {self.link}>"


def load(folder: PathLike) -> TrainedAgent:
    """Read a run folder, finished or not. Nothing in it is unpickled."""
    run = read_run(Path(folder))
    try:
        return TrainedAgent(run)
    except (KeyError, ValueError) as error:
        raise damaged(Path(folder), error) from None


def draw_pictures(agent: TrainedAgent, folder: Path) -> None:
    from aoi_gym import plots
    from aoi_gym.plots.policies import comparison_layout
    from aoi_gym.rendering.style import new_axes

    name = agent.config.algo + " (plain)" * agent.config.plain
    try:
        steps, ages = np.array([(p.steps, p.average_cost) for p in agent.curve], float).T
        axes = plots.learning_curve(steps, ages, agent.link, name, new_axes())
        axes.set_xlabel("training (slots)" if agent.config.plain else "training (decisions)")
        plots.save(axes, folder / CURVE_PICTURE)
        axes = new_axes(*comparison_layout(agent.link))
        plots.save(plots.policy_comparison(agent, agent.link, name, axes), folder / POLICY_PICTURE)
    except LimitError as error:
        warnings.warn(f"the run is saved without pictures: {error}", stacklevel=3)
