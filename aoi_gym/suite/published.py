"""Our learners' scores. `make bench-suite` writes their file."""

import csv
from importlib.resources import files
from typing import NamedTuple


class Score(NamedTuple):
    """One run of a learner on a task of one version of the suite.

    Attributes:
        slots, seed: The budget and the seed that it was given.
        score, average_cost, slots_used: As in `TaskResult`.
        seconds: What learning and scoring took, on one core.
    """

    suite: int
    learner: str
    task: str
    slots: int
    seed: int
    score: float
    average_cost: float
    slots_used: int
    seconds: float


def published_scores() -> list[Score]:
    """Every seed of each of our learners, on each task that it takes and at each budget.

    Returns:
        One `Score` a run. `score` may be minus infinity.
    """
    kinds = Score.__annotations__
    with files(__package__).joinpath("scores.csv").open(encoding="utf-8") as file:
        rows = csv.DictReader(file)
        return [Score(*(kind(row[name]) for name, kind in kinds.items())) for row in rows]
