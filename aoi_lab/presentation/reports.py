"""The report that suits a problem. A link's are fuller."""

from collections.abc import Callable
from typing import Any

from aoi_gym import Link
from aoi_lab.presentation import general_report, link_comparison, link_optimum


def optimum_report(problem: object) -> Callable[..., dict[str, Any]]:
    return (link_optimum if isinstance(problem, Link) else general_report).show_optimum


def comparison_report(problem: object) -> Callable[..., dict[str, Any]]:
    return (link_comparison if isinstance(problem, Link) else general_report).show_comparison
