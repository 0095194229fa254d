"""The one interface of every kind of problem, and the one place where a kind is chosen.

To add a kind, write a subclass of `Kind` and name it in `KINDS`.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from pkgutil import resolve_name
from typing import Any

from aoi_gym.link import not_a_link
from aoi_gym.problems.base import Kind, Problem

__all__ = ["KINDS", "Kind", "Problem", "is_problem", "kind_of", "kind_of_table", "stored_problem"]

# They are loaded in order, and only as far as needed.
KINDS = [
    "aoi_gym.problems.one_source:OneSource",
    "aoi_gym.problems.sources.kind:SeveralSources",
    "aoi_gym.problems.model.kind:OwnModel",
    "aoi_gym.problems.blind.kind:Blind",
    "aoi_gym.problems.fleet.kind:ManyModels",
]
_load = cache(resolve_name)


def _kinds() -> Iterator[type[Kind[Any]]]:
    return map(_load, KINDS)


def is_problem(candidate: object) -> bool:
    return any(isinstance(candidate, kind.problem_type) for kind in _kinds())


def kind_of(problem: object) -> Kind[Any]:
    """The interface to `problem`. Anything that is no problem raises TypeError."""
    for kind in _kinds():
        if isinstance(problem, kind.problem_type):
            return kind(problem)
    raise not_a_link(problem)


def kind_of_table(table: Mapping[str, Any]) -> type[Kind[Any]] | None:
    """The kind whose key the table has. None stands for the plain link, which has no such key."""
    return next((kind for kind in _kinds() if kind.key is not None and kind.key in table), None)


def stored_problem(data: Mapping[str, Any]) -> Problem:
    """A problem from one of our files."""
    return (kind_of_table(data) or next(_kinds())).from_stored(data)
