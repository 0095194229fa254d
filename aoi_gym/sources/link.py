"""`MultiSourceLink`: the whole problem."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from aoi_gym.link import Link, require_link, stored_link
from aoi_gym.support.checks import one_of, real_number
from aoi_gym.support.errors import LimitError

MAX_SOURCES = 4096
DEFAULT = {"sources": [{"p": 0.3, "sizes": [2, 5]}, {"p": 0.4, "sizes": 3}], "weights": [1, 2]}


@dataclass(frozen=True, init=False)
class MultiSourceLink:
    """Sources with independent draws, and a link that sends one update at a time.

    Args:
        sources: Each a `Link` with its own `p`, `sizes`, `loss` and `penalty`.
        weights: A slot costs the sum of weight * penalty. By default all are 1.

    Raises:
        ValueError, TypeError: A source has `gaps`, `buffer`, `hidden` or `price`, or a weight is
            not a positive number.
        LimitError: There are over 4,096 sources.
    """

    sources: tuple[Link, ...]
    weights: tuple[float, ...]

    def __init__(self, sources: Iterable[Link], weights: Iterable[float] | None = None) -> None:
        if not isinstance(sources, Iterable):
            raise TypeError(f"sources must be a list of links, got {sources!r}")
        links = tuple(map(require_link, islice(sources, MAX_SOURCES + 1)))
        if len(links) > MAX_SOURCES:
            raise LimitError(f"a link may have at most {MAX_SOURCES:,} sources; give fewer")
        if not links:
            raise ValueError("sources is empty; give at least one Link")
        for index, source in enumerate(links):
            for key in ("gaps", "buffer", "hidden", "price"):
                if getattr(source, key):
                    raise ValueError(
                        f"source {index} ({source}) has {key}, which several sources cannot have "
                        "yet; leave that out"
                    )
        listed = [1.0] * len(links) if weights is None else weights
        if not isinstance(listed, Iterable):
            raise TypeError(f"weights must list one number a source, got {weights!r}")
        numbers = tuple(real_number("each weight", w) for w in islice(listed, MAX_SOURCES + 1))
        if len(numbers) != len(links) or not all(0 < weight < math.inf for weight in numbers):
            raise ValueError(f"weights must be {len(links)} positive numbers, got {weights!r}")
        object.__setattr__(self, "sources", links)
        object.__setattr__(self, "weights", numbers)

    def __len__(self) -> int:
        return len(self.sources)

    def kinds(self) -> Counter[tuple[Link, float]]:
        """How many sources there are of each link and weight."""
        return Counter(zip(self.sources, self.weights, strict=True))

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON data."""
        return {"sources": [link.to_dict() for link in self.sources], "weights": [*self.weights]}

    as_keywords = to_dict  # for an environment's spec

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "MultiSourceLink":
        """The link that `to_dict` described. An unknown key raises ValueError."""
        for key in data:
            one_of("key", key, ("sources", "weights"))
        return cls(map(Link.from_dict, data.get("sources", ())), data.get("weights"))

    def __str__(self) -> str:
        kinds = [
            f"{count} of " * (count > 1) + f"({link}{f' weight={weight:g}' * (weight != 1)})"
            for (link, weight), count in self.kinds().items()
        ]
        return " + ".join(kinds[:4] + [f"{len(kinds) - 4} more kinds"] * (len(kinds) > 4))


def require_sources(link: Any) -> MultiSourceLink:
    if not isinstance(link, MultiSourceLink):
        raise TypeError(
            f"link must be an aoi_gym.MultiSourceLink, got {link!r}; "
            "write MultiSourceLink([Link(p=0.3, sizes=2), Link(p=0.4, sizes=3)])"
        )
    return link


AnyLink = Link | MultiSourceLink


def stored_any_link(data: Mapping[str, Any]) -> AnyLink:
    """Either kind of link, from one of our files."""
    if "sources" not in data:
        return stored_link(data)
    return MultiSourceLink(map(stored_link, data["sources"]), list(data["weights"]))
