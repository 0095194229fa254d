"""The pictures of a study's report, each as (caption, PNG)."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from agents.run_folder import POLICY_PICTURE
from aoi_gym import ConvergenceError, plots
from aoi_gym.envs.rendering import style
from aoi_gym.envs.rendering.style import narrow_axes
from aoi_gym.plots.curves import mark_above_view
from aoi_gym.plots.drawing import drawing_of
from aoi_gym.plots.learning import LEAST_GAP, REGRET_LABEL, SLOTS_LABEL, log_percent_axis
from aoi_gym.problems import kind_of
from aoi_lab.presentation.wording import wording_of
from aoi_lab.presentation.wording.base import Parameter
from aoi_lab.studies.page import DPI, Picture, as_png
from aoi_lab.studies.store import Store
from aoi_lab.studies.summary import Group, Results, estimate

_GAP_LABEL = "gap to the optimum"
_STEPS, _COST, _SLOTS, _REGRET = range(4)


def parameter_curves(groups: Sequence[Group], results: Results) -> Iterator[Picture]:
    """For each family of problems that differ in one number alone: the cost, and any exact gap."""
    families: dict[tuple[int, Hashable], list[tuple[Group, Parameter]]] = {}
    for group in groups:
        if results[group.cells[0].index].get("overspends"):  # it would seem to beat the optimum
            continue
        for place, parameter in enumerate(wording_of(kind_of(group.link)).parameters()):
            families.setdefault((place, parameter.others), []).append((group, parameter))
    for _, members in sorted(families.items(), key=lambda item: item[0][0]):
        family, first = [group for group, _ in members], members[0][1]
        values = [parameter.value or 0 for _, parameter in members]
        if len(set(values)) < 2:
            continue
        kinds = [kind_of(group.link) for group in family]
        is_age = all(wording_of(kind).costs_age() for kind in kinds)
        labels = {"average_cost": style.AGE_LABEL if is_age else "average cost"}
        if kinds[0].always_exact:
            labels["gap"] = f"{_GAP_LABEL} (%)"
        for metric, label in labels.items():
            ax = _curve(family, values, metric, first.axis_label, label)
            bounds = [results[group.cells[0].index].get("lower_bound") for group in family]
            if metric == "average_cost" and None not in bounds:
                _add_bound(ax, dict(zip(values, bounds, strict=True)))
            yield f"{label.partition(' (')[0].capitalize()}: {first.others_in_words}", as_png(ax)


def _add_bound(ax: Any, bounds: dict[float, Any]) -> None:
    values, look = sorted(bounds), style.line_styles(["lower bound"])["lower bound"]
    ax.plot(values, [bounds[value] for value in values], label="lower bound", **look)
    ax.set_ylim(bottom=min(ax.get_ylim()[0], 0.95 * min(bounds.values())))


def _curve(family: list[Group], places: Sequence[float], metric: str, *labels: str) -> Any:
    """`places` has each group's place along the axis."""
    values = sorted(set(places))
    position = {value: index for index, value in enumerate(values)}
    table = {group.name: np.full((3, len(values)), np.nan) for group in family}
    for group, value in zip(family, places, strict=True):
        if found := group.estimates[metric]:
            column = np.array([found.median, found.median_low, found.median_high], float)
            table[group.name][:, position[value]] = column * (100 if metric == "gap" else 1)
    medians = {name: rows[0] for name, rows in table.items()}
    bands = {name: (rows[1], rows[2]) for name, rows in table.items()}
    ax = plots.age_curves(values, medians, bands, labels[0], labels[1], narrow_axes())
    # Always switch can reach 1e9; follow the rest, and mark where it leaves the view.
    tops = sorted(float(rows[np.isfinite(rows)].max(initial=0)) for rows in medians.values())
    is_the_optimum = tops[-1] in medians.get("optimal", ())
    if len(tops) > 1 and tops[-1] > 3 * tops[-2] > 0 and not is_the_optimum:
        ax.set_ylim(-0.02 * tops[-2], 1.5 * tops[-2])
    mark_above_view(values, medians, ax)
    return ax


def learning_curves(groups: Sequence[Group], results: Results) -> Iterator[Picture]:
    """The gap and the regret against slots. Cells from earlier versions have only steps."""
    for link in dict.fromkeys(group.link for group in groups if group.trained):
        runs = {
            group.name: [results[cell.index] for cell in group.cells]
            for group in groups
            if group.trained and group.link == link
        }
        every = [run for seeds in runs.values() for run in seeds]
        along = _SLOTS if all(run["slots"] is not None for run in every) else _STEPS
        optimum = next((run["optimal_cost"] for run in every if run["optimal_cost"]), None)
        if optimum is None:
            yield f"Learning: {link}", as_png(_along_runs(runs, along, _COST, "average cost"))
            continue
        ax = _along_runs(runs, along, _COST, _GAP_LABEL, optimum)
        yield f"Learning: {link}", as_png(ax)
        if all(run["regret"] is not None for run in every):
            yield f"Regret: {link}", as_png(_along_runs(runs, along, _REGRET, REGRET_LABEL))


def _along_runs(
    runs: dict[str, list[Any]], along: int, column: int, label: str, optimum: float | None = None
) -> Any:
    curves = {name: [np.array(run["curve"]) for run in seeds] for name, seeds in runs.items()}
    ends = {name: min(curve[-1, along] for curve in seeds) for name, seeds in curves.items()}
    places = np.geomspace(min(ends.values()) / 40, max(ends.values()), 30)
    places = np.union1d(places, list(ends.values()))
    medians, bands = {}, {}
    for name, seeds in curves.items():
        table = np.full((3, len(places)), np.nan)
        first = max(curve[min(1, len(curve) - 1), along] for curve in seeds)
        first = min(first, ends[name])  # a very short run has only its last point
        for at in np.flatnonzero((places >= first) & (places <= ends[name])):
            if column == _REGRET:
                values = [
                    np.interp(places[at], curve[:, along], curve[:, column]) for curve in seeds
                ]
            else:
                values = [
                    curve[np.abs(curve[:, along] - places[at]).argmin(), column] for curve in seeds
                ]
            if optimum is not None:
                values = list(np.maximum(np.array(values) / optimum - 1, LEAST_GAP))
            if not np.isnan(values).any():
                found = estimate(values, least=0.0 if optimum is None else LEAST_GAP)
                table[:, at] = np.array([found.median, found.median_low, found.median_high], float)
        medians[name], bands[name] = table[0], (table[1], table[2])
    x_label = SLOTS_LABEL if along == _SLOTS else "training (steps)"
    ax = plots.age_curves(places, medians, bands, x_label, label, narrow_axes())
    ax.set_xlim(places[0], 1.2 * places[-1])  # a log axis cannot scale itself if nothing is finite
    ax.set_xscale("log")
    shown = np.array(list(medians.values()))
    if optimum is not None:
        log_percent_axis(ax, shown)
    elif column == _REGRET and (np.isfinite(shown) & (shown > 0)).any():
        ax.set_yscale("log")
    mark_above_view(places, medians, ax)
    return ax


def policy_maps(groups: Sequence[Group], results: Results, store: Store) -> Iterator[Picture]:
    """Each learner's median seed; without learners, the optimum or the index policy."""
    trained = [group for group in groups if group.trained]
    for group in trained:
        cells = sorted(group.cells, key=lambda cell: results[cell.index]["average_cost"])
        cell = cells[len(cells) // 2]
        if (path := store.run_folder(cell) / POLICY_PICTURE).exists():
            yield f"{cell} (the median seed)", path.read_bytes()
    links = [] if trained else list(dict.fromkeys(group.link for group in groups))
    for link in dict.fromkeys(links[len(links) * quarter // 4] for quarter in range(4) if links):
        try:
            caption, axes = drawing_of(kind_of(link)).best_rule_picture()
        except (ValueError, ConvergenceError):  # its cell has failed too, and tells why
            continue
        yield caption, style.to_bytes(axes, dpi=DPI)
