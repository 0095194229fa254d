"""Statistics over tasks and seeds. A score of minus infinity counts as the lowest there is.

The intervals are from a stratified bootstrap: each resample draws seeds anew within every task.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import trim_mean

from aoi_gym.suite import Score, Task
from aoi_gym.support.arrays import Array
from aoi_lab.studies.intervals import RESAMPLES, seed_interval


@dataclass(frozen=True)
class Standing:
    """One learner at one budget."""

    learner: str
    slots: int
    scores: Array = field(repr=False)  # [task, seed]
    warned: int = 0  # how many of those came with a warning

    @property
    def iqm(self) -> float:
        """The mean of the middle half of all its runs."""
        return float(trim_mean(self.scores.ravel(), 0.25))

    @property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        """At 95%. One seed gives none."""
        if self.scores.shape[1] < 2:
            return None, None
        tasks, seeds = self.scores.shape
        picks = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, tasks, seeds))
        resamples = self.scores[np.arange(tasks)[:, None], picks].reshape(RESAMPLES, -1)
        low, high = seed_interval(self.iqm, trim_mean(resamples, 0.25, axis=1), seeds)
        return low, min(high, max(self.iqm, 1.0))

    def profile(self, levels: Array) -> Array:
        """The share of runs that reach each level."""
        return (self.scores.reshape(-1, 1) >= levels).mean(axis=0)


def task_sets(tasks: Sequence[Task]) -> dict[str, list[str]]:
    """All of them, and the single-source ones, since some learners take only those."""
    single = [task.name for task in tasks if task.is_single_source]
    title = "1 task" if len(tasks) == 1 else f"{len(tasks)} tasks"
    sets = {title: [task.name for task in tasks]}
    if 0 < len(single) < len(tasks):
        sets[f"{len(single)} single-source tasks"] = single
    return sets


def standings(
    scores: Sequence[Score], tasks: Sequence[str], warned: Collection[Score] = ()
) -> list[Standing]:
    """Of each learner and budget that has the same seeds on all of `tasks`; the best first."""
    runs: dict[tuple[str, int], dict[str, dict[int, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for score in scores:
        runs[score.learner, score.slots][score.task][score.seed] = score.score
    warnings = Counter((score.learner, score.slots) for score in warned if score.task in tasks)
    found = [
        Standing(*key, np.array([list(by_task[task].values()) for task in tasks]), warnings[key])
        for key, by_task in runs.items()
        if by_task[tasks[0]]
        and all(by_task[task].keys() == by_task[tasks[0]].keys() for task in tasks)
    ]
    return sorted(found, key=lambda standing: (standing.slots, -standing.iqm))
