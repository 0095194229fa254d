"""Where the private names that users' pickles and env specs hold are now."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_RETIRED = "aoi_gym.upgrades:Retired"
# A module or package that has moved, or one name that has. The longest match counts.
MOVED = {
    "agents.learner:SeveralSources": "aoi_gym.policies.batch_policy:BatchPolicy",
    "aoi_gym.adaptive.rule:EstimatedRule": _RETIRED,
    "aoi_gym.ages": "aoi_gym.logs.ages",
    "aoi_gym.arrivals": "aoi_gym.simulation.arrivals",
    "aoi_gym.blind": "aoi_gym.problems.blind",
    "aoi_gym.coarse": "aoi_gym.exact.coarse",
    "aoi_gym.custom": "aoi_gym.problems.model",
    "aoi_gym.custom.exact.iteration:Optimum": "aoi_gym.problems.model.exact.iteration:ModelOptimum",
    "aoi_gym.custom.exact.tables:Chain": "aoi_gym.problems.model.exact.tables:ModelChain",
    "aoi_gym.custom.exact.tables:Tables": "aoi_gym.problems.model.exact.tables:ModelTables",
    "aoi_gym.custom.policies:TablePolicy": "aoi_gym.problems.model.policies:StateTable",
    "aoi_gym.draws:Source": "aoi_gym.draws:DrawTables",
    "aoi_gym.envs.draws": "aoi_gym.draws",
    "aoi_gym.envs.history": "aoi_gym.envs.rendering.history",
    "aoi_gym.exact.chain:Chain": _RETIRED,
    "aoi_gym.exact.closure:Closure": _RETIRED,
    "aoi_gym.exact.decisions": "aoi_gym.exact.scoring.decisions",
    "aoi_gym.exact.occupancy:Occupancy": _RETIRED,
    "aoi_gym.kinds": "aoi_gym.problems",
    "aoi_gym.kinds.blind": "aoi_gym.problems.blind.kind",
    "aoi_gym.kinds.own_model": "aoi_gym.problems.model.kind",
    "aoi_gym.kinds.several_sources": "aoi_gym.problems.sources.kind",
    "aoi_gym.policies.coarse:CoarseRule": "aoi_gym.exact.coarse.rule:CoarseRule",
    "aoi_gym.problems.model.envs:ModelBatch": "aoi_gym.problems.model.batch:ModelBatch",
    "aoi_gym.readers": "aoi_gym.logs.readers",
    "aoi_gym.rendering": "aoi_gym.envs.rendering",
    "aoi_gym.sources": "aoi_gym.problems.sources",
    "aoi_gym.sources.optimum:Optimum": "aoi_gym.problems.sources.optimum:JointOptimum",
    "aoi_gym.sources.slots:Tables": "aoi_gym.problems.sources.slots:SourceTables",
    "aoi_gym.wrappers.scaled_fields": "aoi_gym.wrappers.scaled",
    "aoi_gym.wrappers.scaled_observation": "aoi_gym.wrappers.scaled",
}


def _moved_module(module: str) -> str | None:
    parts = module.split(".")
    for length in range(len(parts), 1, -1):
        if (home := MOVED.get(".".join(parts[:length]))) is not None:
            return ".".join([home, *parts[length:]])
    return None


def moved_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for the names that it once had."""

    def find(name: str) -> Any:
        if (home := MOVED.get(f"{module}:{name}")) is not None:
            return resolve_name(home)
        if (home := _moved_module(module)) is not None and not name.startswith("__"):
            return resolve_name(f"{home}:{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _FormerModules:
    """Makes a stand-in for a module of `MOVED` that no longer has a file."""

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        if not name.startswith(("aoi_gym.", "agents.")):
            return None
        if not _moved_module(name) and not any(old.startswith(f"{name}:") for old in MOVED):
            return None
        found = PathFinder.find_spec(name, path)
        if found is not None and found.origin is not None:  # else only a cache's folder is left
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_names(module.__name__)


def keep_former_modules() -> None:
    sys.meta_path.insert(0, _FormerModules())


def upgraded_by(name: str) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__` that passes the attributes through a function of `aoi_gym.upgrades`."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update(state)
        resolve_name(f"aoi_gym.upgrades:{name}")(vars(self))

    return set_state
