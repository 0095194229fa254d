"""The pictures of a study's report, each as (caption, PNG)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agents.run_folder import POLICY_PICTURE
from aoi_gym import Link, plots, solve
from aoi_gym.link import LINK_KEYS
from aoi_gym.plots.curves import mark_above_view
from aoi_gym.plots.learning import LEAST_GAP, REGRET_LABEL, SLOTS_LABEL, log_percent_axis
from aoi_gym.plots.policies import add_map_legend
from aoi_gym.plots.schedules import schedule_axes
from aoi_gym.rendering import style
from aoi_gym.sources.relaxation import IndexPolicy
from aoi_lab.studies.page import Picture, as_png, narrow_axes
from aoi_lab.studies.store import Store
from aoi_lab.studies.summary import Group, Results, estimate

_AXES = {"p": "arrival probability p (a slot)", "loss": "loss probability", "price": "price"}
_GAP_LABEL = "gap to the optimum"
_STEPS, _COST, _SLOTS, _REGRET = range(4)


def parameter_curves(groups: Sequence[Group]) -> Iterator[Picture]:
    """For each family of links that differ only in p, loss or price: the cost, and the gap."""
    for key, axis_label in _AXES.items():
        families: dict[Any, list[Any]] = {}
        for group in groups:
            rest = tuple(getattr(group.link, other) for other in LINK_KEYS if other != key)
            families.setdefault(rest, []).append(group)
        for family in families.values():
            values = [getattr(group.link, key) for group in family]
            if len(set(values)) > 1:
                words = str(family[0].link).split(" ")
                fixed = " ".join(word for word in words if not word.startswith(f"{key}="))
                cost = style.cost_label(max((g.link for g in family), key=lambda own: own.price))
                for metric, label in (("average_cost", cost), ("gap", f"{_GAP_LABEL} (%)")):
                    ax = _curve(family, values, metric, axis_label, label)
                    yield f"{label.partition(' (')[0].capitalize()}: {fixed}", as_png(ax)


def count_curves(groups: Sequence[Any]) -> Iterator[Picture]:
    """For each family of links that differ only in their number of equal sources."""
    families: dict[Any, list[Any]] = {}
    for group in groups:
        if len(kinds := group.link.kinds()) == 1:
            families.setdefault(next(iter(kinds)), []).append(group)
    for (source, _), family in families.items():
        if len(set(counts := [len(group.link) for group in family])) > 1:
            ax = _curve(family, counts, "average_cost", "sources", "average cost")
            yield f"Average cost: copies of {source}", as_png(ax)


def _curve(family: list[Group], own: Sequence[float], metric: str, *labels: str) -> Any:
    """`own` has each group's place along the axis."""
    values = sorted(set(own))
    position = {value: index for index, value in enumerate(values)}
    table = {group.name: np.full((3, len(values)), np.nan) for group in family}
    for group, value in zip(family, own, strict=True):
        if found := group.estimates[metric]:
            column = np.array([found.median, found.median_low, found.median_high], float)
            table[group.name][:, position[value]] = column * (100 if metric == "gap" else 1)
    medians = {name: rows[0] for name, rows in table.items()}
    bands = {name: (rows[1], rows[2]) for name, rows in table.items()}
    ax = plots.age_curves(values, medians, bands, labels[0], labels[1], narrow_axes())
    # Always switch can reach 1e9; follow the rest, and mark where it leaves the view.
    tops = sorted(float(rows[np.isfinite(rows)].max(initial=0)) for rows in medians.values())
    if len(tops) > 1 and tops[-1] > 3 * tops[-2] > 0:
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
        every = [run for own in runs.values() for run in own]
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
    curves = {name: [np.array(run["curve"]) for run in own] for name, own in runs.items()}
    ends = {name: min(own[-1, along] for own in seeds) for name, seeds in curves.items()}
    places = np.geomspace(min(ends.values()) / 40, max(ends.values()), 30)
    places = np.union1d(places, list(ends.values()))
    medians, bands = {}, {}
    for name, seeds in curves.items():
        table = np.full((3, len(places)), np.nan)
        first = max(own[min(1, len(own) - 1), along] for own in seeds)
        for at in np.flatnonzero((places >= first) & (places <= ends[name])):
            if column == _REGRET:
                values = [np.interp(places[at], own[:, along], own[:, column]) for own in seeds]
            else:
                values = [own[np.abs(own[:, along] - places[at]).argmin(), column] for own in seeds]
            if optimum is not None:
                values = list(np.maximum(np.array(values) / optimum - 1, LEAST_GAP))
            if not np.isnan(values).any():
                found = estimate(values, least=0.0 if optimum is None else LEAST_GAP)
                table[:, at] = np.array([found.median, found.median_low, found.median_high], float)
        medians[name], bands[name] = table[0], (table[1], table[2])
    x_label = SLOTS_LABEL if along == _SLOTS else "training (steps)"
    ax = plots.age_curves(places, medians, bands, x_label, label, narrow_axes())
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
        if isinstance(link, Link):
            ax = plots.policy_map(solve(link).policy, link, ax=narrow_axes())
            add_map_legend(ax)
            yield f"The optimal policy on {link}", as_png(ax)
        else:
            axes = plots.schedule(IndexPolicy(link), link, axes=schedule_axes())
            yield f"The index policy on {link}", style.to_bytes(axes)
