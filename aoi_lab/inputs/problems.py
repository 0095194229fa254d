"""The problem that a command is given: a link, a model, several sources or a stored form."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from aoi_gym import Fleet, LimitError, Link, Model, MultiSourceLink
from aoi_gym.link import LINK_KEYS
from aoi_gym.problems import Problem, kind_of, kind_of_table
from aoi_gym.problems.fleet.fleet import checked_count
from aoi_gym.problems.sources.link import MAX_SOURCES
from aoi_gym.support.checks import one_of, whole_number
from aoi_gym.support.files import require_file_name
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import option
from aoi_lab.inputs.models import assignments, chosen_model, model_class, model_with
from aoi_lab.inputs.options import LinkOptions
from aoi_lab.inputs.toml_files import read_toml

MODEL_KEYS = ("model", "with", "price")


@dataclass(kw_only=True)
class ModelOptions(LinkOptions):
    model: str | None = option(
        "NAME", "in place of a link: file.py:Class, or one that aoi-gym models lists"
    )
    with_: Sequence[str] = flags.repeated(
        "NAME=VALUE", "a setting of the model, such as battery=5 or errors=0.5,0.25"
    )

    def chosen_model(self, saved: Problem | None = None) -> Model | None:
        """None if neither the options nor `saved`, a run's own problem, are about a model."""
        if self.model is None and not isinstance(saved, Model):
            if self.with_:
                raise ValueError("--with sets a model's values; add --model, or leave it out")
            return None
        if others := [key for key in self.link_keywords() if key != "price"]:
            raise ValueError(f"--{others[0]} is for a link; set a model's values with --with")
        pairs = assignments(self.with_)
        if len(dict(pairs)) < len(pairs):
            raise ValueError("--with names a setting twice; give it once, or use aoi-gym sweep")
        spec = self.model or kind_of(saved).named_again(None).to_dict()["model"]
        model = chosen_model(spec, dict(pairs), saved)
        return model if self.price is None else model.with_price(self.price)


@dataclass(kw_only=True)
class ProblemOptions(ModelOptions):
    sources: Path | None = option(
        "FILE.toml", "several sources: a table each, with its weight and count", Path
    )
    count: int | None = option(
        "N", "N copies of the link, as sources; or of the model, as a fleet", flags.count
    )
    channels: int | None = option(
        "M", "how many of a fleet may act at once (default 1)", flags.count
    )

    problem: Path | None = option(
        "FILE.toml", "a problem of any kind, with the keys of its stored form", Path
    )

    def chosen_problem(self, saved: Problem | None = None, **link_only: bool) -> Problem:
        """What the options give. `saved` is a run's own, which link options change.

        `link_only` says of further options, which only a plain link takes, whether they were given.
        """
        whole = {"problem": self.problem, "sources": self.sources, "count": self.count}
        named = [name for name, value in whole.items() if value is not None]
        if self.model is not None and set(named) - {"count"}:
            raise ValueError(f"--{named[0]} does not go with --model; leave one out")
        if self.model is not None and (named or isinstance(saved, Fleet)):
            if given := [name for name, is_given in link_only.items() if is_given]:
                raise ValueError(f"--{given[0]} does not go with a fleet; leave it out")
            return self._chosen_fleet(saved if isinstance(saved, Fleet) else None)
        if self.channels is not None:
            raise ValueError("--channels is for a fleet; add --model and --count, or leave it out")
        if not named and (model := self.chosen_model(saved)) is not None:
            if given := [
                name for name, is_given in link_only.items() if is_given and name != "budget"
            ]:
                raise ValueError(f"--{given[0]} is for a link, not a model; leave it out")
            return model
        if not named and (saved is None or isinstance(saved, Link)):
            return self.link(saved)
        conflicts = [name for name, is_given in link_only.items() if is_given]
        if named != ["count"]:
            conflicts += [*self.link_keywords(), *named[1:]]
        if conflicts:
            other = f"--{named[0]}" if named else "that run"
            raise ValueError(f"--{conflicts[0]} does not go with {other}; leave one out")
        if self.problem is not None:
            return read_problem(self.problem)
        if self.sources is not None:
            return read_sources(self.sources)
        return saved if saved and not named else copies(self.link(), self.count, "--count")

    def _chosen_fleet(self, saved: Fleet | None) -> Fleet:
        """What is not given is as in the `saved` one."""
        model = self.chosen_model(saved and saved.members[0])
        count = len(saved or ()) if self.count is None else checked_count("--count", self.count)
        channels = (saved.channels if saved else 1) if self.channels is None else self.channels
        weights = saved.weights if saved and len(saved) == count else None
        return Fleet([cast(Model, model)] * count, channels, weights)

    @property
    def names_a_problem(self) -> bool:
        return {self.problem, self.sources, self.count, self.model} != {None}


@dataclass(kw_only=True)
class ExactProblemOptions(ProblemOptions):
    tolerance: float | None = option(
        "SHARE",
        "for several sources or a model: the relative error allowed (default 1e-9)",
        flags.number,
    )
    picture: Path | None = option(
        "FILE.png", "draw a model's rule, or who is served when among several sources", Path
    )
    slots: int | None = option(
        "N", "for a link or a model: the total cost of an episode of so many slots", flags.count
    )
    discount: float | None = option(
        "GAMMA", "for a link or a model: the discounted total cost, such as at 0.99", flags.number
    )

    @property
    def asks_for_a_sum(self) -> bool:
        return self.slots is not None or self.discount is not None

    def general_options(self, problem: Problem) -> dict[str, Any]:
        """For `solve` and `evaluate`. A plain link's average cost takes none."""
        for name in () if self.asks_for_a_sum else ("tolerance", "picture"):
            if getattr(self, name) is not None and isinstance(problem, Link):
                raise ValueError(
                    f"--{name} is for --sources or --count, --model, --slots or --discount; add "
                    "one of those, or leave it out"
                )
        if self.picture is not None:
            one_of("--picture suffix", self.picture.suffix.lower(), (".png", ".pdf", ".svg"))
            require_file_name(self.picture)
        given = {"tolerance": self.tolerance, "slots": self.slots, "discount": self.discount}
        return {name: value for name, value in given.items() if value is not None}


def read_problem(path: Path) -> Problem:
    if not (table := read_toml(path, "problem")):
        raise ValueError(f"{path} states no problem; fill it in, or leave --problem out")
    try:
        return problem_of(table, path.parent) or Link.from_dict(table)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def problem_of(table: Mapping[str, Any], folder: Path) -> Problem | None:
    """That of a table with a kind's key, or None. `sources` may name a file, or list tables."""
    if "sources" in table:
        if others := [key for key in table if key != "sources"]:
            raise ValueError(f"{others[0]} does not go with sources; give it to each source")
        if isinstance(table["sources"], str):
            return read_sources(folder / table["sources"])
        return listed_sources(table, "a link")
    if "members" in table:
        return _listed_members(table, folder)
    if "model" in table and "version" not in table:
        for key in table:
            one_of("model key", key, MODEL_KEYS)
        model = model_with(model_class(table["model"], folder), table.get("with", {}))
        return model.with_price(table.get("price", 0))
    kind = kind_of_table(table)
    return None if kind is None else kind.from_stored(table)


def _listed_members(table: Mapping[str, Any], folder: Path) -> Fleet:
    """Each of the `members` is a model's table, with a `weight` and a `count`."""
    for key in table:
        one_of("fleet key", key, ("members", "channels"))
    entries, members, weights = table["members"], list[Any](), list[float]()
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError('give each member a [[members]] table, such as with model = "sensor"')
    if entries and "member" in entries[0]:
        return Fleet.from_dict(table)
    for number, entry in enumerate(entries, 1):
        own = {key: value for key, value in entry.items() if key not in ("weight", "count")}
        try:
            count = checked_count("count", entry.get("count", 1), len(members))
            if "model" not in own:
                raise ValueError('it needs a model, such as model = "sensor"')
            members += [problem_of(own, folder)] * count
        except (ValueError, TypeError) as error:
            raise ValueError(f"member {number}: {error}") from None
        weights += [entry.get("weight", 1)] * count
    return Fleet(members, table.get("channels", 1), weights)


def copies(link: Link, count: Any, name: str = "count") -> MultiSourceLink:
    return MultiSourceLink([link] * _count(name, count))


def read_sources(path: Path) -> MultiSourceLink:
    """Tables may be named, as `[camera]`, or listed, as `[[sources]]`."""
    return listed_sources(read_toml(path, "sources"), str(path))


def listed_sources(data: Mapping[str, Any], where: str) -> MultiSourceLink:
    links, weights, names = list[Link](), list[float](), list[str | None]()
    for name, tables in data.items():
        for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
            try:
                if not isinstance(table, dict) or not {"p", "sizes"} <= table.keys():
                    raise ValueError("a source is a table with p and sizes, below [[sources]]")
                for key in table:
                    one_of("key", key, (*LINK_KEYS, "weight", "count", "name"))
                count, keywords = _count("count", table.get("count", 1)), table.keys() & LINK_KEYS
                source = Link(**{key: table[key] for key in keywords})
                one = MultiSourceLink([source], [table.get("weight", 1)])
            except (ValueError, TypeError) as error:
                place = f"{name} {number}" if isinstance(tables, list) else name
                raise ValueError(f"{where}, {place}: {error}") from None
            _count("the sum of the counts", len(links) + count)
            links, weights = links + [*one.sources] * count, weights + [*one.weights] * count
            names += [table.get("name", None if name == "sources" else name)] * count
    if not links:
        raise ValueError(f"{where} has no source; give each a [[sources]] table with p and sizes")
    return MultiSourceLink(links, weights, _numbered(names) if any(names) else None)


def _numbered(names: list[str | None]) -> list[str]:
    """Sources that share a name get a number after it."""
    totals, seen, numbered = Counter(names), Counter[str](), []
    for index, name in enumerate(names):
        if name is None:
            numbered.append(f"source {index}")
        else:
            seen[name] += 1
            numbered.append(f"{name} {seen[name]}" if totals[name] > 1 else str(name))
    return numbered


def _count(name: str, value: Any) -> int:
    if (count := whole_number(name, value)) > MAX_SOURCES:
        raise LimitError(f"{name} may be at most {MAX_SOURCES:,}, got {count:,}; give fewer")
    return count
