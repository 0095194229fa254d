"""Statistics over training seeds, and the two CSV files."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.link import SENDER_KEYS
from aoi_gym.problems import Problem, kind_of
from aoi_gym.support.files import to_csv
from aoi_lab.presentation.wording import wording_of
from aoi_lab.presentation.wording.link import COST_FIGURES, FIGURES
from aoi_lab.studies.intervals import RESAMPLES, seed_interval
from aoi_lab.studies.study import Cell

METRICS = ("average_age", "gap", "score", "average_cost", "airtime", "regret", "usage")
_LINK_COLUMNS = ("link", "p", "gaps", "sizes", "loss")
_RESULT_COLUMNS = ("optimal_age", *FIGURES, "steps", "seconds", "message")
# These come last, so that the older columns keep their places.
_COST_COLUMNS = (*COST_FIGURES, "optimal_cost")
_LAST_COLUMNS = ("slots", "regret", "lower_bound", "cost_low", "cost_high")
_FIGURE_COLUMNS = (*_RESULT_COLUMNS, *_COST_COLUMNS, *_LAST_COLUMNS, "usage", "overspends")
_TAKEN = {
    *_FIGURE_COLUMNS,
    *("policy", "seed", "seeds", "status", "metric", "median", "median_low", "median_high"),
    *("iqm", "iqm_low", "iqm_high"),
}
_RANGES = {"score": (-math.inf, 1.0), "airtime": (0.0, 1.0)}  # the others are at least 0

Results = dict[int, dict[str, Any]]


@dataclass(frozen=True)
class Estimate:
    """The median and interquartile mean, with 95% intervals given several seeds."""

    median: float
    median_low: float | None
    median_high: float | None
    iqm: float
    iqm_low: float | None
    iqm_high: float | None


@dataclass(frozen=True)
class Group:
    """One policy on one link, over its finished seeds."""

    link: Problem
    name: str
    cells: list[Cell]
    estimates: dict[str, Estimate | None]

    @property
    def trained(self) -> bool:
        return self.cells[0].seed is not None


def estimate(values: Sequence[float], least: float = -math.inf, most: float = math.inf) -> Estimate:
    """No value can lie outside `least` and `most`, so the intervals end there."""
    if len(values) == 1:
        return Estimate(
            median=values[0],
            median_low=None,
            median_high=None,
            iqm=values[0],
            iqm_low=None,
            iqm_high=None,
        )
    from scipy import stats

    data = np.array(values, float)
    resamples = np.random.default_rng(0).choice(data, (RESAMPLES, len(data)))
    figures = []
    for centre in (np.median, partial(stats.trim_mean, proportiontocut=0.25)):
        middle = float(centre(data))
        low, high = seed_interval(middle, centre(resamples, axis=1), len(data))
        figures += [middle, max(low, min(least, middle)), min(high, max(most, middle))]
    return Estimate(*figures)


def summarise(cells: Sequence[Cell], results: Results) -> list[Group]:
    members: dict[tuple[Problem, str], list[Cell]] = {}
    for cell in cells:
        if cell.index in results:
            members.setdefault((cell.link, cell.name), []).append(cell)
    groups = []
    for (link, name), seed_cells in members.items():
        columns = {
            metric: [results[cell.index].get(metric) for cell in seed_cells] for metric in METRICS
        }
        estimates = {
            m: None if None in values else estimate(values, *_RANGES.get(m, (0.0, math.inf)))  # type: ignore[arg-type]
            for m, values in columns.items()
        }
        groups.append(Group(link, name, seed_cells, estimates))
    return groups


def ranking(groups: Sequence[Group], cells: Sequence[Cell]) -> list[dict[str, Any]]:
    """Policies by their mean rank over the links, going by the median gap on each.

    Where a policy has no gap, since it was simulated, that link's ranks go by the cost. A policy
    is last on a link where it failed, and behind all that have no failed cell.
    """
    planned = Counter(cell.name for cell in cells)
    links = Counter(name for name, _ in {(cell.name, cell.link) for cell in cells})
    simulated = {group.link for group in groups if group.estimates["gap"] is None}

    def standing(group: Group) -> float:
        return _median(group, "average_cost" if group.link in simulated else "gap")

    on_link: dict[Problem, list[float]] = {}
    for group in groups:
        on_link.setdefault(group.link, []).append(standing(group))
    rows: list[dict[str, Any]] = []
    for name in planned:
        its_groups = [group for group in groups if group.name == name]
        gaps, scores = (
            [_median(group, metric) for group in its_groups if group.estimates[metric]]
            for metric in ("gap", "score")
        )
        ranks = [
            1 + sum(other < standing(g) * (1 - 1e-9) for other in on_link[g.link])
            for g in its_groups
        ]
        rows.append(
            {
                "name": name,
                "links": len(its_groups),
                "failed_cells": planned[name] - sum(len(group.cells) for group in its_groups),
                "mean_rank": (sum(ranks) + len(planned) * (links[name] - len(its_groups)))
                / links[name],
                "median_gap": float(np.median(gaps)) if gaps else None,
                "worst_gap": max(gaps, default=None),
                "median_score": float(np.median(scores)) if scores else None,
            }
        )
    return sorted(
        rows, key=lambda row: (row["failed_cells"] > 0, row["mean_rank"], row["median_gap"] or 0)
    )


def _median(group: Group, metric: str) -> float:
    found = group.estimates[metric]
    assert found is not None
    return found.median


def results_csv(cells: Sequence[Cell], results: Results, errors: dict[int, str]) -> str:
    later = (*_RESULT_COLUMNS, *_COST_COLUMNS, *SENDER_KEYS, *_LAST_COLUMNS)
    described, rows = _described(cell.link for cell in cells), []
    for cell in cells:
        status = "ok" if cell.index in results else "failed" if cell.index in errors else "missing"
        result = results.get(cell.index, {"message": errors.get(cell.index)})
        figures = {name: result.get(name) for name in _FIGURE_COLUMNS}
        figures["usage"] = result.get("airtime") if figures["usage"] is None else figures["usage"]
        row = {"policy": cell.name, "seed": cell.seed, "status": status}
        rows.append(figures | row | described[cell.link])
    columns = [*_LINK_COLUMNS, "policy", "seed", "status", *later, "usage"]
    if any("budget" in own for own in described.values()):
        columns.append("overspends")
    return _table(columns, described, rows)


def summary_csv(groups: Sequence[Group]) -> str:
    described = _described(group.link for group in groups)
    rows = [
        {
            "policy": group.name,
            "seeds": len(group.cells) if group.trained else None,
            "metric": metric,
        }
        | vars(found)
        | described[group.link]
        for group in groups
        for metric, found in group.estimates.items()
        if found is not None
    ]
    later = (*Estimate.__annotations__, *SENDER_KEYS)
    return _table((*_LINK_COLUMNS, "policy", "seeds", "metric", *later), described, rows)


def _described(problems: Iterable[Problem]) -> dict[Problem, dict[str, Any]]:
    """Each problem's columns. A model's setting gets "with_" before a name that is taken."""
    described = {}
    for problem in dict.fromkeys(problems):
        own: dict[str, Any] = {"link": str(problem)} | wording_of(kind_of(problem)).columns()
        for name, value in own.pop("with", {}).items():
            own[f"with_{name}" if name in own or name in _TAKEN else name] = value
        described[problem] = own
    return described


def _table(
    columns: Sequence[str], described: dict[Problem, dict[str, Any]], rows: list[dict[str, Any]]
) -> str:
    """The problems' further columns come last, so that the older ones keep their places."""
    every = list(dict.fromkeys([*columns, *(name for own in described.values() for name in own)]))
    return to_csv(every, ([row.get(name) for name in every] for row in rows))
