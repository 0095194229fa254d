"""Our learners' scores. `make bench-suite` writes their files."""

import csv
from importlib.resources import files

from aoi_gym.suite.results import Score
from aoi_gym.suite.versions import suite_numbered

_KINDS = (int, str, str, int, int, float, float, int, float)


def published_scores(suite: int = 1) -> list[Score]:
    """Every seed of each of our learners, on each task that it takes and at each budget.

    Args:
        suite: The version.

    Returns:
        One `Score` a run. `score` may be minus infinity.
    """
    name = "scores.csv" if suite_numbered(suite).version == 1 else f"scores_{suite}.csv"
    with files(__package__).joinpath(name).open(encoding="utf-8") as file:
        return [_score(row) for row in csv.DictReader(file)]


def _score(row: dict[str, str]) -> Score:
    score = Score(*(kind(row[name]) for name, kind in zip(Score._fields, _KINDS, strict=True)))
    cost, low, high, episode_slots, regret = (
        float(row[name]) if row.get(name) else None for name in Score.EXTRA_COLUMNS
    )
    score.regret_curve = None if regret is None else [(score.slots_used, regret)]
    return score.with_extras(
        cost, None if low is None or high is None else (low, high), episode_slots
    )
