"""Two frozen benchmarks of twelve tasks whose optima are known, and our learners' scores.

`TASKS`, `BUDGETS` and `VERSION` are those of `SUITES[1]`.
"""

from aoi_gym.suite.env_maker import EnvMaker
from aoi_gym.suite.published import published_scores
from aoi_gym.suite.results import Score, TaskResult
from aoi_gym.suite.tasks import Task
from aoi_gym.suite.versions import BUDGETS, SUITES, TASKS, VERSION, Suite

__all__ = [
    "BUDGETS",
    "SUITES",
    "TASKS",
    "VERSION",
    "EnvMaker",
    "Score",
    "Suite",
    "Task",
    "TaskResult",
    "published_scores",
]
