"""A frozen benchmark of twelve tasks whose optima are known, and our learners' scores on it."""

from aoi_gym.suite.env_maker import EnvMaker
from aoi_gym.suite.published import Score, published_scores
from aoi_gym.suite.tasks import BUDGETS, TASKS, VERSION, Task, TaskResult

__all__ = [
    "BUDGETS",
    "TASKS",
    "VERSION",
    "EnvMaker",
    "Score",
    "Task",
    "TaskResult",
    "published_scores",
]
