"""`train` and `resume`: one run, with its curve and checkpoints."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from agents.config import RunConfig, make_config
from agents.curve import CurvePoint, exact_point
from agents.learner import Learner, derived_seed
from agents.registry import make_learner
from agents.run_folder import (
    MANIFEST,
    REPLACEMENT,
    Run,
    claimed,
    damaged,
    discard_replacement,
    latest_run_in,
    read_run,
    write_run,
)
from agents.trained import TrainedAgent, draw_pictures
from aoi_gym import ConvergenceError, LimitError, Link
from aoi_gym.link import require_link
from aoi_gym.support.files import PathLike

Progress = Callable[[int, int, CurvePoint], None]

_CURVE_POINTS = 40
_QUICK_ROLLOUT = 2**20  # up to here, rounding a budget up to one rollout takes only seconds
_CHECKPOINT_SECONDS = 5.0
_LONGEST_STRETCH = 250_000  # steps between places where a run can stop


def train(
    link: Link,
    algo: str = "ppo",
    seed: int = 0,
    *,
    steps: int | None = None,
    plain: bool = False,
    hyperparameters: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> TrainedAgent:
    """Train an agent and return its final policy. One seed gives one result on one machine.

    Args:
        link: The link to learn.
        seed: Fixes the result.
        algo: "ppo", "dqn", "a2c" or "tabular".
        steps: The budget in decisions (slots if `plain`), rounded up to whole rollouts.
        plain: Train the stock algorithm on the bare environment, for comparison.
        hyperparameters: Values to put in place of those in `agents/recipes.toml`.
        out: A folder for checkpoints and the result. Ctrl-C then saves before it raises.
        overwrite: Replace a run in `out`. It is kept until the new one is finished.
        progress: Called now and then with (steps taken, budget, latest curve point).

    Returns:
        The agent, with its curve.

    Raises:
        ValueError: A setting is wrong; the message names it.
        FileExistsError: `out` holds a run, and `overwrite` is not set.
        ConvergenceError: The training diverged.
    """
    config = make_config(algo, seed, steps, plain, hyperparameters)
    folder = None if out is None else Path(out)
    require_link(link)
    _require_a_fitting_rollout(config)
    with nullcontext() if folder is None else claimed(folder, overwrite):
        replaces = folder is not None and (folder / MANIFEST).exists()
        learner = make_learner(link, config)
        return _Training(link, config, learner, [], folder, replaces, progress).run()


def _require_a_fitting_rollout(config: RunConfig) -> None:
    if config.rollout > max(config.steps, _QUICK_ROLLOUT):
        raise LimitError(
            f"one rollout of n_envs * n_steps = {config.rollout:,} steps is more than the whole "
            f"budget of {config.steps:,}; lower those, or raise steps"
        )


def resume(folder: PathLike, progress: Progress | None = None) -> TrainedAgent:
    """Finish the run in `folder`. The result is the one it would have had without the break."""
    folder = Path(folder)
    read_run(folder)  # fail before the lock leaves a file in a foreign folder
    with claimed(folder, overwrite=True):
        run = read_run(latest_run_in(folder))
        if run.steps >= run.config.steps:
            agent = TrainedAgent(run)
            draw_pictures(agent, folder)
            return agent
        learner = make_learner(run.link, run.config)
        try:
            learner.restore(run.steps, run.weights, run.training_state)
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(folder, error) from None
        replaces, curve = latest_run_in(folder) != folder, list(run.curve)
        return _Training(run.link, run.config, learner, curve, folder, replaces, progress).run()


class _Training:
    """The run is cut into stretches by step count alone, so any of their ends can be resumed."""

    def __init__(
        self,
        link: Link,
        config: RunConfig,
        learner: Learner,
        curve: list[CurvePoint],
        folder: Path | None,
        replaces: bool,
        progress: Progress | None,
    ) -> None:
        self._link, self._config, self._learner, self._curve = link, config, learner, curve
        self._folder, self._progress = folder, progress
        self._checkpoints = folder / REPLACEMENT if folder and replaces else folder
        self._spacing = -(-config.steps // _CURVE_POINTS)
        self._stretch = min(self._spacing, _LONGEST_STRETCH // (100 if config.plain else 1))
        self._next_pause = 0
        self._saved_at = -float("inf")
        self._interrupted = False

    def run(self) -> TrainedAgent:
        with self._deferring_interrupts():
            self._learn()
            self._record(quick=False)
            run = Run(
                self._link, self._config, self._learner.steps, self._curve, self._learner.weights()
            )
            if self._folder is not None:
                write_run(self._folder, run)
        self._report()
        agent = TrainedAgent(run)
        if self._folder is not None:
            draw_pictures(agent, self._folder)
        return agent

    def _learn(self) -> None:
        try:
            self._learner.learn(self._pause)
        except (ValueError, RuntimeError) as error:
            if "logits" in str(error):  # torch refuses to sample from NaN
                self._give_up()
            raise
        self._require_finite_weights()

    def _require_finite_weights(self) -> None:
        if not all(np.isfinite(tensor).all() for tensor in self._learner.weights().values()):
            self._give_up()

    def _give_up(self) -> NoReturn:
        if self._folder is not None:
            discard_replacement(self._folder)
        raise ConvergenceError(
            f"the training diverged to NaN after {self._learner.steps:,} steps; "
            "lower learning_rate, or go back to the recipe"
        ) from None

    def _pause(self) -> None:
        learner, steps = self._learner, self._learner.steps
        if steps < self._next_pause:
            return
        self._next_pause = (steps // self._stretch + 1) * self._stretch
        self._require_finite_weights()
        if not self._curve or steps // self._spacing > self._curve[-1].steps // self._spacing:
            self._record(quick=True)
        due = time.monotonic() - self._saved_at >= _CHECKPOINT_SECONDS
        if self._checkpoints is not None and (due or self._interrupted):
            tensors = (learner.weights(), learner.training_state())
            run = Run(self._link, self._config, steps, self._curve, *tensors)
            write_run(self._checkpoints, run)
            self._saved_at = time.monotonic()
            if self._interrupted:
                raise KeyboardInterrupt
        self._report()
        learner.reseed(derived_seed(self._config.seed, 1, steps))

    def _record(self, quick: bool) -> None:
        self._curve.append(
            exact_point(self._learner.steps, self._learner.policy(), self._link, quick)
        )

    def _report(self) -> None:
        if self._progress is not None:
            self._progress(self._learner.steps, self._config.steps, self._curve[-1])

    @contextmanager
    def _deferring_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C waits for the next checkpoint; a second one does not."""
        if self._folder is None or threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(*_: object) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self._interrupted = True

        previous = signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
