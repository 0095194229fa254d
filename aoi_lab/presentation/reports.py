"""The reports of each kind of problem. A link's are fuller."""

from collections.abc import Callable
from typing import Any, NamedTuple

from aoi_gym import Link
from aoi_lab.presentation import general_report, link_comparison, link_optimum


class Reports(NamedTuple):
    optimum: Callable[..., dict[str, Any]] = general_report.show_optimum
    comparison: Callable[..., dict[str, Any]] = general_report.show_comparison


def reports_of(problem: object) -> Reports:
    of_link = Reports(link_optimum.show_optimum, link_comparison.show_comparison)
    return of_link if isinstance(problem, Link) else Reports()
