"""Policies named on the command line: run folders, rules, SB3 files and Python files."""

import importlib.util
import inspect
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import agents
from aoi_gym import PolicyLike, load_rule
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.problems import Problem, is_problem
from aoi_gym.support.checks import one_of
from aoi_lab.inputs.own_agents import imports_from


def load_policies(
    paths: Sequence[Path], specs: Sequence[str], trust_pickle: bool, taken: Sequence[str] = ()
) -> dict[str, Any]:
    """By folder or function name; by the full text where names collide."""
    loaded = [
        (
            path.resolve().name if path.is_dir() else path.stem,
            str(path),
            _load_path(path, trust_pickle),
        )
        for path in paths
    ]
    loaded += [(split_spec(spec)[1], spec, load_python(*split_spec(spec))) for spec in specs]
    names = [*taken, "optimal", "hindsight", *BASELINES, *(name for name, _, _ in loaded)]
    return {
        name if names.count(name) == 1 else full if full != name else f"./{name}": policy
        for name, full, policy in loaded
    }


def _load_path(path: Path, trust_pickle: bool) -> Any:
    if not path.exists():
        raise FileNotFoundError(f"there is no file or run folder {path}; check the name")
    if path.is_file() and path.suffix.lower() == ".zip":
        return agents.load_sb3_zip(path, trust_pickle=trust_pickle)
    if path.is_file() and path.suffix.lower() == ".json":
        return load_rule(path)
    if path.is_file():
        raise ValueError(
            f"{path} is not a run folder, a rule's .json or an SB3 .zip; "
            "name a Python policy with --policy file.py:name"
        )
    agent = agents.load(path)
    if not agent.finished:
        warnings.warn(
            f"{path} is unfinished: {agent.steps:,} of {agent.config.steps:,} steps", stacklevel=1
        )
    return agent


def split_spec(spec: str, what: str = "policy") -> tuple[Path, str]:
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise ValueError(f"cannot read the {what} {spec!r}; write file.py:name")
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file} for the {what} {spec!r}; check the name")
    return Path(file), name


def load_python(file: Path, name: str) -> Any:
    """A function or agent from a user's file. A class is made with no arguments."""
    return load_name(file, name, lambda found: found() if inspect.isclass(found) else found)


def load_name(file: Path, name: str, then: Callable[[Any], Any] = lambda found: found) -> Any:
    """`then` is applied to it while the file's own imports still work."""
    spec = importlib.util.spec_from_file_location(f"aoi_gym_policy_{file.stem}", file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with imports_from([file.resolve().parent, Path.cwd()]):
        try:
            spec.loader.exec_module(module)
        except Exception as error:
            raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
        public = [key for key in vars(module) if key == name or not key.startswith("_")]
        return then(getattr(module, one_of(f"name in {file}", name, public)))


def own_problem(policy: PolicyLike) -> Problem | None:
    """The one that it was made for, if it says so."""
    problem = getattr(policy, "link", None)
    return problem if is_problem(problem) else None
