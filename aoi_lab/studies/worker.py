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
from aoi_gym import Link
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.sources import exact as joint
from aoi_gym.sources.link import AnyLink
from aoi_gym.suite import TASKS
from aoi_lab.inputs.user_policies import load_python
from aoi_lab.joint_figures import RULES, joint_figures, slots_to_simulate
from aoi_lab.presentation.comparison import figures
from aoi_lab.studies.study import Cell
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
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as warned:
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
    spec = cell.policy
    if "learner" in spec:
        return _run_task(cell, progress), {}
    if "train" not in spec:
        policy = _users_object(spec) if "source" in spec else _rule(spec["exact"], cell.link)
        return _figures(policy, cell.link), {}
    assert cell.seed is not None
    # Refuse a link that cannot be scored before training on it.
    _rule("optimal" if isinstance(cell.link, Link) else "index", cell.link)
    agent = agents.train(cell.link, seed=cell.seed, progress=progress, **spec["train"])
    with tempfile.TemporaryDirectory() as scratch:
        files = {file.name: file.read_bytes() for file in agent.save(scratch).glob("[!.]*")}
    curve = [(p.steps, p.average_cost, p.slots, p.regret) for p in agent.curve]
    run = {"steps": agent.steps, "slots": agent.slots, "regret": agent.curve[-1].regret}
    return _figures(agent, cell.link) | run | {"curve": curve}, files


def _rule(name: str, link: AnyLink) -> Any:
    if not isinstance(link, Link):
        return joint.solve(link).policy if name == "optimal" else RULES[name](link)
    if name == "optimal":
        return solution_of(link).policy
    if name == "best_timeout":
        return best_timeout(link)
    if name.startswith("timeout_"):
        return agents.Timeout(int(name.removeprefix("timeout_")))
    return (BASELINES | {"random_switch": agents.RandomSwitch(0.5)})[name]


def _figures(policy: Any, link: AnyLink) -> dict[str, Any]:
    if isinstance(link, Link):
        scored = aoi_gym.evaluate(policy, link)
        optimum = {"optimal_age": scored.optimal_age, "optimal_cost": scored.optimal_cost}
        return figures(scored) | optimum
    found = joint_figures(policy, link, slots_to_simulate(link, policy))
    low, high = found.pop("interval") or (None, None)
    return found | {"cost_low": low, "cost_high": high, "lower_bound": aoi_gym.lower_bound(link)}


def _run_task(cell: Cell, progress: Progress | None) -> dict[str, Any]:
    task = next(task for task in TASKS.values() if task.link == cell.link)
    learner, slots, seed = cell.policy["learner"], cell.policy["slots"], cell.seed or 0
    if "source" in learner:
        return task.run(_users_object(learner), slots, seed)._asdict()
    agent = agents.train(
        task.link, learner["algo"], seed, slots=slots, progress=progress, scored=False
    )
    return task.result(agent, agent.slots or 0)._asdict()


def _users_object(code: dict[str, str]) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "policy.py")
        file.write_text(code["source"], encoding="utf-8-sig")
        found = load_python(file, code["attribute"])
        sys.path.remove(str(file.resolve().parent))
        return found
