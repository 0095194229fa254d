"""What a study is, from TOML or flags."""

import tokenize
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents.config import ALGORITHMS, DEEP, algorithms_for, make_config
from aoi_gym.problems import Kind, Problem, kind_of
from aoi_gym.support.checks import one_of
from aoi_gym.wrappers.learner_view import learner_view
from aoi_lab.inputs.user_policies import split_spec
from aoi_lab.studies.grid import check_keys, expand, listed, require_few

FIXED_RULE = "fixed_rule"  # stands among a benchmark's learners, and learns nothing
_LEARNERS: dict[str, dict[str, Any]] = {algo: {"algo": algo} for algo in ALGORITHMS} | {
    f"{algo}_plain": {"algo": algo, "plain": True} for algo in DEEP
}


@dataclass(frozen=True)
class Cell:
    """One result. It carries all that a worker needs, so that no disk has to be shared."""

    index: int
    link: Problem
    name: str
    policy: dict[str, Any]
    seed: int | None

    @property
    def users_source(self) -> str | None:
        """The text of the user's file, if the cell runs one."""
        return self.policy.get("learner", self.policy).get("source")

    def __str__(self) -> str:
        return f"{self.name} on {self.link}" + ("" if self.seed is None else f", seed {self.seed}")


@dataclass(frozen=True)
class Study:
    """Each policy is {"exact": name}, {"train": config} or {"source": text, "attribute": name}.

    In a study of a version of the benchmark `suite`, each is {"learner": ..., "slots": budget},
    where the learner is {"algo": name} or a source and an attribute.
    """

    links: list[Problem]
    policies: dict[str, dict[str, Any]]
    seeds: list[int]
    suite: int | None = None

    def cells(self) -> list[Cell]:
        grid = (
            (link, name, policy, seed)
            for link in self.links
            for name, policy in self.policies.items()
            if _suits(policy, link)
            for seed in (self.seeds if _has_seeds(policy) else [None])
        )
        return [Cell(index, *fields) for index, fields in enumerate(grid)]

    def to_dict(self) -> dict[str, Any]:
        return {
            "links": [link.to_dict() for link in self.links],
            "policies": [{"name": name, **policy} for name, policy in self.policies.items()],
            "seeds": self.seeds,
        } | ({"suite": self.suite} if self.suite else {})


def _has_seeds(policy: dict[str, Any]) -> bool:
    return "train" in policy or "learner" in policy


def _suits(policy: dict[str, Any], problem: Problem) -> bool:
    if policy.get("exact") == "optimal":
        return kind_of(problem).is_solvable(quickly=True)
    if "exact" in policy:  # each model has its own baselines
        return kind_of(problem).has_rule(policy["exact"])
    algo = policy.get("learner", {}).get("algo")
    return algo in (None, FIXED_RULE) or algo in algorithms_for(kind_of(problem))


def make_study(definition: Mapping[str, Any], folder: Path = Path()) -> Study:
    """Check a definition and fill in its defaults. Files are found from `folder`."""
    check_keys("study", definition, ("links", "policies", "seeds", "steps", "slots", "agents"))
    tables = listed("links", definition.get("links", {}))
    links = list(dict.fromkeys(link for table in tables for link in expand(table, folder)))
    kind, seeds = _common_kind(links), checked_seeds(definition.get("seeds", [0]))
    custom = definition.get("agents", {})
    check_keys("agents", custom, None)

    usual = ("optimal", *kind.usual_rules)
    budget = {key: definition[key] for key in ("steps", "slots") if key in definition}
    policies: dict[str, dict[str, Any]] = {}
    for entry in listed("policies", definition.get("policies", [*usual, *custom])):
        _add_policy(policies, *_policy(entry, custom, budget, folder, kind))
    if unused := [name for name in custom if name not in policies]:
        raise ValueError(
            f"[agents.{unused[0]}] is not among the policies {list(policies)}; add or remove it"
        )
    return limited(Study(links, policies, seeds))


def checked_study(links: list[Problem], entries: Any, seeds: Any) -> Study:
    """A study from the parts of a `study.json`, which a person may have added to."""
    policies: dict[str, dict[str, Any]] = {}
    kind = _common_kind(listed("links", links))
    for entry in listed("policies", entries):
        if isinstance(entry, str):
            name, policy = _policy(entry, {}, {}, Path(), kind)
        else:
            name, policy = entry["name"], {k: v for k, v in entry.items() if k != "name"}
        if not isinstance(name, str):
            raise TypeError(f"a policy's name must be text, got {name!r}")
        if set(policy) == {"train"}:
            policy = _training(policy["train"], kind)
        elif set(policy) != {"source", "attribute"}:
            check_keys("policy", policy, ("exact", "train", "source", "attribute"))
            rule = policy.get("exact", name)
            if not kind.has_rule(rule):
                one_of("policy", rule, ("optimal", *kind.rule_names))
            policy = {"exact": rule}
        _add_policy(policies, name, policy)
    return limited(Study(list(dict.fromkeys(links)), policies, checked_seeds(seeds)))


def _common_kind(links: list[Problem]) -> Kind[Any]:
    first, *others = {kind.name: kind for kind in map(kind_of, links)}.values()
    if others:
        raise ValueError(
            f"{first.problem} has {first.name} and {others[0].problem} {others[0].name}, so they "
            "take different policies; split the study, or give a single link count = 1"
        )
    return first


def _add_policy(policies: dict[str, dict[str, Any]], name: str, policy: dict[str, Any]) -> None:
    if name in policies:
        raise ValueError(f"the policy name {name!r} stands twice; list it once, or rename it")
    policies[name] = policy


def limited(study: Study) -> Study:
    runs = sum(len(study.seeds) if _has_seeds(policy) else 1 for policy in study.policies.values())
    require_few(len(study.links) * runs)
    if not any(_suits(policy, link) for link in study.links for policy in study.policies.values()):
        raise ValueError(
            f"none of {', '.join(study.policies)} can run on {study.links[0]}; choose others"
        )
    return study


def checked_seeds(value: Any) -> list[int]:
    if not isinstance(value, list | tuple):
        raise ValueError(f"seeds must be a list such as [0, 1, 2], got {value!r}")
    seeds = [make_config(seed=seed).seed for seed in listed("seeds", value)]
    if len(set(seeds)) < len(seeds):
        raise ValueError(f"seeds {seeds} repeat, which would narrow the intervals; list each once")
    return seeds


def users_code(spec: str, folder: Path = Path()) -> dict[str, str]:
    file, name = split_spec(str(folder / spec))
    with tokenize.open(file) as source:
        return {"source": source.read(), "attribute": name}


def _policy(
    entry: Any, custom: Mapping[str, Any], budget: dict[str, Any], folder: Path, kind: Kind[Any]
) -> tuple[str, dict[str, Any]]:
    exact = ("optimal", *kind.rule_names)
    if isinstance(entry, str) and ".py" in entry:
        code = users_code(entry, folder)
        return entry if code["attribute"] in exact else code["attribute"], code
    if isinstance(entry, str) and kind.has_rule(entry) and entry not in custom:
        return entry, {"exact": entry}
    if entry in ALGORITHMS and not algorithms_for(kind):
        raise ValueError(f"{entry} cannot keep to a budget; give a price in its place")
    learners = _LEARNERS if learner_view(kind).recipes is None else algorithms_for(kind)
    name = one_of("policy", entry, dict.fromkeys([*exact, *learners, *custom]))
    if name in exact and not (name == "best_timeout" and name in custom):
        if name in custom:
            raise ValueError(f"[agents.{name}] takes a built-in policy's name; choose another")
        return name, {"exact": name}
    table = custom.get(name, {})
    check_keys(f"agents.{name}", table, ("algo", "steps", "slots", "plain", "hyperparameters"))
    check_keys(f"agents.{name}.hyperparameters", table.get("hyperparameters", {}), None)
    own_budget = table.keys() & {"steps", "slots"}
    settings = {**({} if own_budget else budget), **_LEARNERS.get(name, {}), **table}
    if "algo" not in settings:
        raise ValueError(f"[agents.{name}] needs an algo: {', '.join(ALGORITHMS)}")
    if not isinstance(settings.get("plain", False), bool):
        raise ValueError(f"agents.{name}.plain must be true or false, got {settings['plain']!r}")
    return name, _training(settings, kind)


def _training(settings: Mapping[str, Any], kind: Kind[Any]) -> dict[str, Any]:
    config = make_config(**settings, kind=kind).to_dict()
    del config["seed"]
    return {"train": config}
