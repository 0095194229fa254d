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

Interval = tuple[float, float] | tuple[None, None]  # at 95%; one seed gives none
_KNOWN_SHARE = 0.75


@dataclass(frozen=True)
class Standing:
    """One learner at one budget.

    Attributes:
        scores: [task, seed].
        warned: How many of those came with a warning.
        paid: The median over its runs of the cost while learning, as a multiple of the optimum.
            None unless `Task.paid` is known for three quarters of them.
    """

    learner: str
    slots: int
    scores: Array = field(repr=False)
    warned: int = 0
    tasks: Sequence[str] = ()
    paid: float | None = None

    @property
    def mean(self) -> float:
        """The headline: the mean of all its scores, each floored at 0."""
        return float(np.maximum(self.scores, 0).mean())

    @property
    def mean_interval(self) -> Interval:
        if self.scores.shape[1] < 2:
            return None, None
        means = np.maximum(self._resamples(), 0).mean(axis=1)
        low, high = seed_interval(self.mean, means, self.scores.shape[1])
        return max(low, 0.0), min(high, 1.0)

    @property
    def worst_task(self) -> tuple[str, float]:
        """The task with the lowest median score, and that median."""
        medians = np.median(self.scores, axis=1)
        return self.tasks[int(medians.argmin())], float(medians.min())

    @property
    def iqm(self) -> float:
        """The mean of the middle half of all its runs."""
        return float(trim_mean(self.scores.ravel(), 0.25))

    @property
    def interval(self) -> Interval:
        """Of `iqm`."""
        if self.scores.shape[1] < 2:
            return None, None
        means = trim_mean(self._resamples(), 0.25, axis=1)
        low, high = seed_interval(self.iqm, means, self.scores.shape[1])
        return low, min(high, max(self.iqm, 1.0))

    def profile(self, levels: Array) -> Array:
        """The share of runs that reach each level."""
        return (self.scores.reshape(-1, 1) >= levels).mean(axis=0)

    def _resamples(self) -> Array:
        tasks, seeds = self.scores.shape
        picks = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, tasks, seeds))
        return self.scores[np.arange(tasks)[:, None], picks].reshape(RESAMPLES, -1)


def task_sets(tasks: Sequence[Task]) -> dict[str, list[Task]]:
    """All of them, and the single-source ones, since some learners take only those."""
    single = [task for task in tasks if task.is_single_source]
    sets = {"1 task" if len(tasks) == 1 else f"{len(tasks)} tasks": list(tasks)}
    if 0 < len(single) < len(tasks):
        sets[f"{len(single)} single-source tasks"] = single
    return sets


def standings(
    scores: Sequence[Score], tasks: Sequence[Task], warned: Collection[Score] = ()
) -> list[Standing]:
    """Of each learner and budget that has the same seeds on all of `tasks`; the best first."""
    names = [task.name for task in tasks]
    runs: dict[tuple[str, int], dict[str, dict[int, Score]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for score in scores:
        runs[score.learner, score.slots][score.task][score.seed] = score
    warnings = Counter((score.learner, score.slots) for score in warned if score.task in names)
    found = []
    for (learner, slots), by_task in runs.items():
        seeds = by_task[names[0]].keys()
        if seeds and all(by_task[name].keys() == seeds for name in names):
            rows = [list(by_task[name].values()) for name in names]
            standing = Standing(
                learner=learner,
                slots=slots,
                scores=np.array([[run.score for run in row] for row in rows]),
                warned=warnings[learner, slots],
                tasks=names,
                paid=_paid(rows, tasks),
            )
            found.append(standing)
    return sorted(found, key=lambda standing: (standing.slots, -standing.mean, -standing.iqm))


def _paid(rows: list[list[Score]], tasks: Sequence[Task]) -> float | None:
    runs = [(run, task) for row, task in zip(rows, tasks, strict=True) for run in row]
    known = [paid for run, task in runs if (paid := task.paid(run)) is not None]
    return float(np.median(known)) if len(known) >= _KNOWN_SHARE * len(runs) else None
