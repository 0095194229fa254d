"""Statistics over tasks and seeds. A score of minus infinity counts as the lowest there is.

The intervals are from a stratified bootstrap: each resample draws seeds anew within every task.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import trim_mean

from aoi_gym import Link
from aoi_gym.suite import Score, Task
from aoi_gym.support.arrays import Array

_RESAMPLES = 2000


@dataclass(frozen=True)
class Standing:
    """One learner at one budget."""

    learner: str
    slots: int
    scores: Array = field(repr=False)  # [task, seed]

    @property
    def iqm(self) -> float:
        """The mean of the middle half of all its runs."""
        return float(trim_mean(self.scores.ravel(), 0.25))

    @property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        """At 95%. One seed gives none."""
        if self.scores.shape[1] < 2:
            return None, None
        low, high = _ends(trim_mean(self._resamples(), 0.25, axis=1)).tolist()
        return low, high

    def profile(self, levels: Array) -> Array:
        """The share of runs that reach each level, then the two ends of its interval."""
        resamples = self._resamples()
        shares = np.column_stack([(resamples >= level).mean(axis=1) for level in levels])
        return np.vstack(((self.scores.reshape(-1, 1) >= levels).mean(axis=0), _ends(shares)))

    def _resamples(self) -> Array:
        tasks, seeds = self.scores.shape
        picks = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, tasks, seeds))
        return self.scores[np.arange(tasks)[:, None], picks].reshape(_RESAMPLES, -1)


def _ends(resampled: Array) -> Array:
    # No interpolation, which would make NaN of an infinity.
    return np.quantile(resampled, (0.025, 0.975), axis=0, method="inverted_cdf")


def task_sets(tasks: Sequence[Task]) -> dict[str, list[str]]:
    """All of them, and the single-source ones, since some learners take only those."""
    single = [task.name for task in tasks if isinstance(task.link, Link)]
    sets = {f"{len(tasks)} task{'s' * (len(tasks) > 1)}": [task.name for task in tasks]}
    return sets | (
        {f"{len(single)} single-source tasks": single} if 0 < len(single) < len(tasks) else {}
    )


def standings(scores: Sequence[Score], tasks: Sequence[str]) -> list[Standing]:
    """Of each learner and budget that has the same seeds on all of `tasks`; the best first."""
    runs: dict[tuple[str, int], dict[str, dict[int, float]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for score in scores:
        runs[score.learner, score.slots][score.task][score.seed] = score.score
    found = [
        Standing(*key, np.array([list(own[task].values()) for task in tasks]))
        for key, own in runs.items()
        if own[tasks[0]] and all(own[task].keys() == own[tasks[0]].keys() for task in tasks)
    ]
    return sorted(found, key=lambda standing: (standing.slots, -standing.iqm))
