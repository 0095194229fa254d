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
from aoi_gym.exact.optimal import solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.policies.fixed import BASELINES
from aoi_lab.presentation.comparison import figures
from aoi_lab.studies.study import Cell
from aoi_lab.user_policies import load_python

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
            policy, files = _make_policy(cell, progress)
            scored = aoi_gym.evaluate(policy, cell.link)
            result = figures(scored) | {
                "optimal_age": scored.optimal_age,
                "optimal_cost": scored.optimal_cost,
            }
        except (Exception, SystemExit) as error:
            return Outcome(cell.index, error=f"{type(error).__name__}: {error}")
    if cell.seed is not None:
        result |= {
            "steps": policy.steps,
            "curve": [(p.steps, p.average_cost) for p in policy.curve],
        }
    notes = dict.fromkeys(str(w.message) for w in warned if issubclass(w.category, UserWarning))
    result |= {"seconds": time.perf_counter() - started, "message": "; ".join(notes)}
    return Outcome(cell.index, result, files)


def _make_policy(cell: Cell, progress: Progress | None) -> tuple[Any, dict[str, bytes]]:
    spec = cell.policy
    if spec.get("exact") == "optimal":
        return solution_of(cell.link).policy, {}
    if spec.get("exact") == "best_timeout":
        return best_timeout(cell.link), {}
    if spec.get("exact", "").startswith("timeout_"):
        return agents.Timeout(int(spec["exact"].removeprefix("timeout_"))), {}
    if "exact" in spec:
        return (BASELINES | {"random_switch": agents.RandomSwitch(0.5)})[spec["exact"]], {}
    with tempfile.TemporaryDirectory() as scratch:
        if "source" in spec:
            file = Path(scratch, "policy.py")
            file.write_text(spec["source"], encoding="utf-8-sig")
            policy = load_python(file, spec["attribute"])
            sys.path.remove(str(file.resolve().parent))
            return policy, {}
        assert cell.seed is not None
        solution_of(cell.link)  # refuse a link that cannot be scored before training on it
        agent = agents.train(cell.link, seed=cell.seed, progress=progress, **spec["train"])
        saved = agent.save(scratch).glob("[!.]*")
        return agent, {file.name: file.read_bytes() for file in saved}
