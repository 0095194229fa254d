"""Several sources, as `--sources FILE.toml` or `--count N` give them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import LimitError, Link, MultiSourceLink
from aoi_gym.link import LINK_KEYS
from aoi_gym.sources.link import MAX_SOURCES
from aoi_gym.support.checks import one_of, whole_number
from aoi_lab import flags
from aoi_lab.flags import option
from aoi_lab.options import LinkOptions
from aoi_lab.toml_files import read_toml


@dataclass(kw_only=True)
class SourceOptions(LinkOptions):
    sources: Path | None = option(
        "FILE.toml", "several sources: a table each, with its weight and count", Path
    )
    count: int | None = option("N", "several sources: N copies of the link", flags.count)
    tolerance: float | None = option(
        "SHARE", "for several sources: the relative error allowed (default 1e-9)", flags.number
    )

    def several(self, **unused: Any) -> MultiSourceLink | None:
        """None for a single link. `unused` are the options that several sources do not take."""
        if self.sources is None and self.count is None:
            if self.tolerance is not None:
                raise ValueError("--tolerance is for --sources or --count; leave it out")
            return None
        if self.sources is not None:
            unused |= dict.fromkeys(self.link_keywords(), True) | {"count": self.count is not None}
        if given := [key for key, value in unused.items() if value]:
            with_what = "--count" if self.sources is None else "--sources"
            raise ValueError(f"--{given[0]} does not go with {with_what}; leave one out")
        if self.sources is None:
            return MultiSourceLink([self.link()] * _count("--count", self.count))
        return read_sources(self.sources)


def read_sources(path: Path) -> MultiSourceLink:
    """Tables may be named, as `[camera]`, or listed, as `[[sources]]`."""
    data, links, weights = read_toml(path, "sources"), list[Link](), list[float]()
    for name, own in data.items():
        for number, table in enumerate(own if isinstance(own, list) else [own], 1):
            try:
                if not isinstance(table, dict) or not {"p", "sizes"} <= table.keys():
                    raise ValueError("a source is a table with p and sizes, below [[sources]]")
                for key in table:
                    one_of("key", key, (*LINK_KEYS, "weight", "count"))
                count, weight = _count("count", table.pop("count", 1)), table.pop("weight", 1)
                one = MultiSourceLink([Link(**table)], [weight])
            except (ValueError, TypeError) as error:
                place = f"{name} {number}" if isinstance(own, list) else name
                raise ValueError(f"{path}, {place}: {error}") from None
            _count("the sum of the counts", len(links) + count)
            links, weights = links + [*one.sources] * count, weights + [*one.weights] * count
    if not links:
        raise ValueError(f"{path} has no source; give each a [[sources]] table with p and sizes")
    return MultiSourceLink(links, weights)


def _count(name: str, value: Any) -> int:
    if (count := whole_number(name, value)) > MAX_SOURCES:
        raise LimitError(f"{name} may be at most {MAX_SOURCES:,}, got {count:,}; give fewer")
    return count
