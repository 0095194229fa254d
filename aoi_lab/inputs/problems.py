"""Several sources, as `--sources FILE.toml` or `--count N` give them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import LimitError, Link, MultiSourceLink
from aoi_gym.link import LINK_KEYS
from aoi_gym.sources.link import MAX_SOURCES
from aoi_gym.support.checks import one_of, whole_number
from aoi_gym.support.files import require_file_name
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import option
from aoi_lab.inputs.options import LinkOptions
from aoi_lab.inputs.toml_files import read_toml


@dataclass(kw_only=True)
class SourceOptions(LinkOptions):
    sources: Path | None = option(
        "FILE.toml", "several sources: a table each, with its weight and count", Path
    )
    count: int | None = option("N", "several sources: N copies of the link", flags.count)

    def several(self, own: MultiSourceLink | None = None, **unused: Any) -> MultiSourceLink | None:
        """None for a single link.

        `own` is a run's link, and `unused` are the options that several sources do not take.
        """
        if self.sources is None and self.count is None and own is None:
            return None
        if self.count is None or self.sources is not None:
            unused |= dict.fromkeys(self.link_keywords(), True) | {"count": self.count is not None}
        if given := [key for key, value in unused.items() if value]:
            other = "--sources" if self.sources else "--count" if self.count else "that run"
            raise ValueError(f"--{given[0]} does not go with {other}; leave one out")
        if self.sources is not None:
            return read_sources(self.sources)
        return own if self.count is None else copies(self.link(), self.count, "--count")


@dataclass(kw_only=True)
class ExactSourceOptions(SourceOptions):
    tolerance: float | None = option(
        "SHARE", "for several sources: the relative error allowed (default 1e-9)", flags.number
    )
    picture: Path | None = option(
        "FILE.png", "for several sources: draw who is served when, and the ages", Path
    )

    def several(self, own: MultiSourceLink | None = None, **unused: Any) -> MultiSourceLink | None:
        link = super().several(own, **unused)
        for name in ("tolerance", "picture"):
            if link is None and getattr(self, name) is not None:
                raise ValueError(f"--{name} is for --sources or --count; leave it out")
        if self.picture is not None:
            one_of("--picture suffix", self.picture.suffix.lower(), (".png", ".pdf", ".svg"))
            require_file_name(self.picture)
        return link


def copies(link: Link, count: Any, name: str = "count") -> MultiSourceLink:
    return MultiSourceLink([link] * _count(name, count))


def read_sources(path: Path) -> MultiSourceLink:
    """Tables may be named, as `[camera]`, or listed, as `[[sources]]`."""
    return listed_sources(read_toml(path, "sources"), str(path))


def listed_sources(data: Mapping[str, Any], where: str) -> MultiSourceLink:
    links, weights, names = list[Link](), list[float](), list[str | None]()
    for name, own in data.items():
        for number, table in enumerate(own if isinstance(own, list) else [own], 1):
            try:
                if not isinstance(table, dict) or not {"p", "sizes"} <= table.keys():
                    raise ValueError("a source is a table with p and sizes, below [[sources]]")
                for key in table:
                    one_of("key", key, (*LINK_KEYS, "weight", "count", "name"))
                count, keywords = _count("count", table.get("count", 1)), table.keys() & LINK_KEYS
                source = Link(**{key: table[key] for key in keywords})
                one = MultiSourceLink([source], [table.get("weight", 1)])
            except (ValueError, TypeError) as error:
                place = f"{name} {number}" if isinstance(own, list) else name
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
