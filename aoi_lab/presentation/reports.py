"""The report that suits a problem. A link's are fuller."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from aoi_gym import Link
from aoi_lab.presentation import general_report, link_comparison, link_optimum

_OF_A_SUM = "aoi_lab.presentation.episode_report"  # it is slow to load


def optimum_report(problem: object, is_sum: bool = False) -> Callable[..., dict[str, Any]]:
    if is_sum:
        return resolve_name(f"{_OF_A_SUM}:show_optimum")
    return (link_optimum if isinstance(problem, Link) else general_report).show_optimum


def comparison_report(problem: object, is_sum: bool = False) -> Callable[..., dict[str, Any]]:
    if is_sum:
        return resolve_name(f"{_OF_A_SUM}:show_comparison")
    return (link_comparison if isinstance(problem, Link) else general_report).show_comparison
