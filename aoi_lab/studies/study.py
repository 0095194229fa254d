"""What a study is, from TOML or flags."""

import itertools
import math
import re
import tokenize
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from agents.config import ALGORITHMS, make_config
from aoi_gym import LimitError, Link
from aoi_gym.link import LINK_KEYS
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.support.checks import one_of
from aoi_lab.user_policies import split_spec

MAX_CELLS = 200_000
EXACT = ("optimal", *BASELINES, "random_switch", "best_timeout")
AXES = ("p", "loss", "price")
_TIMEOUT = re.compile(r"timeout_\d{1,8}")
DEFAULT_POLICIES = ("optimal", *BASELINES)
_LEARNERS: dict[str, dict[str, Any]] = {algo: {"algo": algo} for algo in ALGORITHMS} | {
    f"{algo}_plain": {"algo": algo, "plain": True} for algo in ALGORITHMS if algo != "tabular"
}
_RANGE = re.compile(r"([\d.e+-]+?)\.\.([\d.e+-]+):(\d+)")


@dataclass(frozen=True)
class Cell:
    """One result. It carries all that a worker needs, so that no disk has to be shared."""

    index: int
    link: Link
    name: str
    policy: dict[str, Any]
    seed: int | None

    def __str__(self) -> str:
        return f"{self.name} on {self.link}" + ("" if self.seed is None else f", seed {self.seed}")


@dataclass(frozen=True)
class Study:
    """Each policy is {"exact": name}, {"train": config} or {"source": text, "attribute": name}."""

    links: list[Link]
    policies: dict[str, dict[str, Any]]
    seeds: list[int]

    def cells(self) -> list[Cell]:
        grid = (
            (link, name, policy, seed)
            for link in self.links
            for name, policy in self.policies.items()
            for seed in (self.seeds if "train" in policy else [None])
        )
        return [Cell(index, *fields) for index, fields in enumerate(grid)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "links": [link.to_dict() for link in self.links],
            "policies": [{"name": name, **policy} for name, policy in self.policies.items()],
            "seeds": self.seeds,
        }


def make_study(definition: Mapping[str, Any], folder: Path = Path()) -> Study:
    """Check a definition and fill in its defaults. Policy files are found from `folder`."""
    _check_keys("study", definition, ("links", "policies", "seeds", "steps", "agents"))
    links = list(
        dict.fromkeys(
            link
            for table in _listed("links", definition.get("links", {}))
            for link in _expand(table)
        )
    )
    seeds = _seeds(definition.get("seeds", [0]))
    custom = definition.get("agents", {})
    _check_keys("agents", custom, None)

    policies: dict[str, dict[str, Any]] = {}
    for entry in _listed("policies", definition.get("policies", [*DEFAULT_POLICIES, *custom])):
        _add_policy(policies, *_policy(entry, custom, definition.get("steps"), folder))
    if unused := [name for name in custom if name not in policies]:
        raise ValueError(
            f"[agents.{unused[0]}] is not among the policies {list(policies)}; add or remove it"
        )
    return _limited(Study(links, policies, seeds))


def checked_study(links: list[Link], entries: Any, seeds: Any) -> Study:
    """A study from the parts of a `study.json`, which a person may have added to."""
    policies: dict[str, dict[str, Any]] = {}
    for entry in _listed("policies", entries):
        if isinstance(entry, str):
            name, policy = _policy(entry, {}, None, Path())
        else:
            name, policy = "" + entry["name"], {k: v for k, v in entry.items() if k != "name"}
        if set(policy) == {"train"}:
            policy = _training(policy["train"])
        elif set(policy) != {"source", "attribute"}:
            _check_keys("policy", policy, ("exact", "train", "source", "attribute"))
            kind = policy.get("exact", name)
            policy = {"exact": kind if _TIMEOUT.fullmatch(kind) else one_of("policy", kind, EXACT)}
        _add_policy(policies, name, policy)
    return _limited(Study(list(dict.fromkeys(_listed("links", links))), policies, _seeds(seeds)))


def _add_policy(policies: dict[str, dict[str, Any]], name: str, policy: dict[str, Any]) -> None:
    if name in policies:
        raise ValueError(f"the policy name {name!r} stands twice; list it once, or rename it")
    policies[name] = policy


def _limited(study: Study) -> Study:
    runs = sum(len(study.seeds) if "train" in policy else 1 for policy in study.policies.values())
    _require_few(len(study.links) * runs)
    return study


def _check_keys(what: str, table: Any, valid: tuple[str, ...] | None) -> None:
    if not isinstance(table, Mapping):
        raise ValueError(f"{what} must be a table of keys and values, got {table!r}")
    for key in table if valid else ():
        one_of(f"{what} key", key, valid or ())


def _listed(what: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise ValueError(f"{what} is empty; give at least one")
    return values


def _require_few(count: int) -> None:
    if count > MAX_CELLS:
        raise LimitError(
            f"the study has {count:,} cells or more, and the limit is {MAX_CELLS:,}; split it"
        )


def _seeds(value: Any) -> list[int]:
    if not isinstance(value, list | tuple):
        raise ValueError(f"seeds must be a list such as [0, 1, 2], got {value!r}")
    seeds = [make_config(seed=seed).seed for seed in _listed("seeds", value)]
    if len(set(seeds)) < len(seeds):
        raise ValueError(f"seeds {seeds} repeat, which would narrow the intervals; list each once")
    return seeds


def _expand(table: Any) -> list[Link]:
    """`p`, `loss` and `price` may each be a list, or a range "first..last:count"."""
    _check_keys("link", table, LINK_KEYS)
    axes = {key: _numbers(key, table[key]) for key in AXES if key in table}
    _require_few(math.prod(map(len, axes.values())))
    return [
        Link(**{**table, **dict(zip(axes, point, strict=True))})
        for point in itertools.product(*axes.values())
    ]


def _numbers(key: str, value: Any) -> list[Any]:
    numbers: list[Any] = []
    for item in _listed(key, value):
        if not isinstance(item, str):
            numbers.append(item)
            continue
        match = _RANGE.fullmatch(item)
        _require_few(int(match[3]) if match else 1)
        try:
            points = np.linspace(float(match[1]), float(match[2]), int(match[3])) if match else None
            numbers += [float(item)] if points is None else [float(f"{x:.12g}") for x in points]
        except ValueError:
            raise ValueError(
                f"cannot read {key} {item!r}; write 0.1 (one number, with a point), "
                "or 0.01..0.5:50 for 50 values"
            ) from None
    return _listed(key, numbers)


def _policy(
    entry: Any, custom: Mapping[str, Any], steps: Any, folder: Path
) -> tuple[str, dict[str, Any]]:
    if isinstance(entry, str) and ".py" in entry:
        file, name = split_spec(str(folder / entry))
        with tokenize.open(file) as source:
            return entry if name in EXACT else name, {"source": source.read(), "attribute": name}
    if isinstance(entry, str) and _TIMEOUT.fullmatch(entry) and entry not in custom:
        return entry, {"exact": entry}
    name = one_of("policy", entry, dict.fromkeys([*EXACT, *_LEARNERS, *custom]))
    if name in EXACT and not (name == "best_timeout" and name in custom):
        if name in custom:
            raise ValueError(f"[agents.{name}] takes a built-in policy's name; choose another")
        return name, {"exact": name}
    table = custom.get(name, {})
    _check_keys(f"agents.{name}", table, ("algo", "steps", "plain", "hyperparameters"))
    _check_keys(f"agents.{name}.hyperparameters", table.get("hyperparameters", {}), None)
    settings = {"steps": steps, **_LEARNERS.get(name, {}), **table}
    if "algo" not in settings:
        raise ValueError(f"[agents.{name}] needs an algo: {', '.join(ALGORITHMS)}")
    if not isinstance(settings.get("plain", False), bool):
        raise ValueError(f"agents.{name}.plain must be true or false, got {settings['plain']!r}")
    return name, _training(settings)


def _training(settings: Mapping[str, Any]) -> dict[str, Any]:
    config = asdict(make_config(**settings))
    del config["seed"]
    return {"train": config}
