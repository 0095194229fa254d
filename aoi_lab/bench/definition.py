"""Learners, tasks and budgets as a study, and its cells as scores."""

import inspect
from collections.abc import Sequence
from typing import Any

from agents.config import ALGORITHMS, make_config, suite_hyperparameters
from aoi_gym.suite import Score, Suite, Task
from aoi_gym.support.checks import one_of
from aoi_lab.inputs.user_policies import load_python, split_spec
from aoi_lab.studies.study import FIXED_RULE, Study, checked_seeds, limited, users_code
from aoi_lab.studies.sweep import Computed

SINGLE_SOURCE = "single-source"
_OURS = (*ALGORITHMS, FIXED_RULE)


def chosen_tasks(suite: Suite, names: Sequence[str]) -> list[Task]:
    known = (*suite.tasks, SINGLE_SOURCE)
    wanted = {one_of(f"task of suite {suite.version}", name, known) for name in names}
    return [
        task
        for task in suite.tasks.values()
        if not wanted or task.name in wanted or (SINGLE_SOURCE in wanted and task.is_single_source)
    ]


def named_learners(specs: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A user's is named after its file, or in full where that would not tell it apart."""
    stems = [split_spec(spec)[0].stem if ".py" in spec else spec for spec in dict.fromkeys(specs)]
    learners = {}
    for spec, stem in zip(dict.fromkeys(specs), stems, strict=True):
        if ".py" not in spec:
            learners[spec] = {"algo": one_of("learner", spec, (*_OURS, "FILE.py:NAME"))}
            continue
        _require_learner(spec)
        learners[spec if stem in _OURS or stems.count(stem) > 1 else stem] = users_code(spec)
    return learners


def _require_learner(spec: str) -> None:
    learn = load_python(*split_spec(spec))
    try:
        inspect.signature(learn).bind(*range(3))
    except TypeError:
        raise TypeError(
            f"{spec} must be a function of (make_env, slots, seed) that returns a policy"
        ) from None


def bench_study(
    suite: Suite,
    learners: dict[str, dict[str, Any]],
    tasks: list[Task],
    budgets: list[int],
    seeds: list[int],
) -> Study:
    policies = {}
    for slots in budgets:
        for name, learner in learners.items():
            own = suite_hyperparameters(suite.version, learner.get("algo", ""), slots)
            policies[f"{name} at {slots:,} slots"] = {
                "learner": learner | ({"hyperparameters": own} if own else {}),
                "slots": make_config(slots=slots).slots,
            }
    links = [task.link for task in tasks]
    return limited(Study(links, policies, checked_seeds(seeds), suite.version))


def scores_of(suite: Suite, state: Computed) -> dict[Score, str]:
    """Each with the warnings that came with it, if any."""
    names, scores = {task.link: task.name for task in suite.tasks.values()}, {}
    for cell in state.cells:
        if result := state.results.get(cell.index):
            score = Score(
                suite=suite.version,
                learner=cell.name.rpartition(" at ")[0],
                task=names[cell.link],
                slots=cell.policy["slots"],
                seed=cell.seed or 0,
                score=result["score"],
                average_cost=result["average_cost"],
                slots_used=result["slots_used"],
                seconds=round(result["seconds"], 2),
            )
            is_exact = result["score_low"] is None
            interval = None if is_exact else (result["score_low"], result["score_high"])
            score.with_extras(result["learning_cost"], interval, result["episode_slots"])
            score.regret_curve = result["regret_curve"]
            scores[score] = result["message"]
    return dict(sorted(scores.items(), key=lambda item: (item[0].learner, item[0].slots)))
