"""Computes one cell, in a local process or on a Dask worker."""

import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import agents
import aoi_gym
from aoi_gym.problems import Kind, kind_of
from aoi_gym.support.progress import silenced
from aoi_gym.wrappers.learner_view import learner_view
from aoi_lab.inputs.user_policies import load_python
from aoi_lab.presentation.wording import wording_of
from aoi_lab.studies.study import FIXED_RULE, Cell
from aoi_lab.studies.user_modules import loaded_digests

Progress = Callable[..., None]

# Torch's random state belongs to the process, so a worker with threads takes cells in turn.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Outcome:
    index: int
    result: dict[str, Any] = field(default_factory=dict)
    run_files: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None


def run_cell(cell: Cell, version: str, progress: Progress | None = None) -> Outcome:
    """Never raises: a failure is part of the outcome. `progress` may raise to end a training."""
    if version != aoi_gym.__version__:
        return Outcome(
            cell.index, error=f"the worker has aoi-gym {aoi_gym.__version__}, not {version}"
        )
    with _ONE_AT_A_TIME, silenced(), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", aoi_gym.AccuracyWarning)
        started = time.perf_counter()
        try:
            result, files = _compute(cell, progress)
        except (Exception, SystemExit) as error:
            return Outcome(cell.index, error=f"{type(error).__name__}: {error}")
    notes = dict.fromkeys(str(w.message) for w in warned if issubclass(w.category, UserWarning))
    result |= {"seconds": time.perf_counter() - started, "message": "; ".join(notes)}
    if cell.users_source:
        result["modules"] = loaded_digests()
    return Outcome(cell.index, result, files)


def _compute(cell: Cell, progress: Progress | None) -> tuple[dict[str, Any], dict[str, bytes]]:
    spec, kind = cell.policy, kind_of(cell.link)
    if "learner" in spec:
        return _run_task(cell, progress), {}
    if "train" not in spec:
        policy = _users_object(spec) if "source" in spec else kind.rule(spec["exact"])
        return _figures(policy, kind), {}
    assert cell.seed is not None
    learner_view(kind).require_scorable()
    agent = agents.train(cell.link, seed=cell.seed, progress=progress, **spec["train"])
    with tempfile.TemporaryDirectory() as scratch:
        files = {file.name: file.read_bytes() for file in agent.save(scratch).glob("[!.]*")}
    curve = [(p.steps, p.average_cost, p.slots, p.regret) for p in agent.curve]
    run = {"steps": agent.steps, "slots": agent.slots, "regret": agent.curve[-1].regret}
    return _figures(agent, kind, agent.curve[-1].evaluation) | run | {"curve": curve}, files


def _figures(policy: aoi_gym.PolicyLike, kind: Kind[Any], known: Any = None) -> dict[str, Any]:
    found = wording_of(kind).figures(policy, known)
    if "interval" in found:  # it may have been simulated
        low, high = found.pop("interval") or (None, None)
        found |= {"cost_low": low, "cost_high": high, "lower_bound": kind.lower_bound()}
    return found


def _run_task(cell: Cell, progress: Progress | None) -> dict[str, Any]:
    from aoi_gym.suite import SUITES, Score

    tasks = (task for suite in SUITES.values() for task in suite.tasks.values())
    task = next(task for task in tasks if task.link == cell.link)
    learner, slots, seed = cell.policy["learner"], cell.policy["slots"], cell.seed or 0
    if "source" in learner:
        result = task.run(_users_object(learner), slots, seed)
    elif learner["algo"] == FIXED_RULE:
        result = task.fixed_rule_result
    else:
        agent = agents.train(
            task.link,
            seed=seed,
            slots=slots,
            progress=progress,
            scored=False,
            record_regret=True,
            **learner,
        )
        result = task.result(agent, agent.slots or 0, agent.learning_cost)
        result.episode_slots, result.regret_curve = agent.episode_slots, agent.regret_curve
    extras = dict(zip(Score.EXTRA_COLUMNS, result.extra_cells(), strict=True))
    return result._asdict() | extras | {"regret_curve": result.regret_curve}


def _users_object(code: dict[str, str]) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "policy.py")
        file.write_text(code["source"], encoding="utf-8-sig")
        found = load_python(file, code["attribute"])
        sys.path.remove(str(file.resolve().parent))
        return found
