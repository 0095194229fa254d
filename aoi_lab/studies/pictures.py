"""The pictures of a study's report, each as (caption, PNG)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from agents.run_folder import POLICY_PICTURE
from aoi_gym import Link, plots, solve
from aoi_gym.link import LINK_KEYS
from aoi_gym.plots.curves import mark_above_view
from aoi_gym.plots.policies import add_map_legend
from aoi_gym.rendering import style
from aoi_lab.studies.store import Store
from aoi_lab.studies.summary import Group, Results, estimate

MOST = 16  # of each kind
Picture = tuple[str, bytes]
_AXES = {"p": "arrival probability p (a slot)", "loss": "loss probability", "price": "price"}


def _png(axes: Any) -> bytes:
    return style.to_bytes(axes, dpi=130)


def parameter_curves(groups: Sequence[Group]) -> Iterator[Picture]:
    """For each family of links that differ only in p, loss or price: the cost, and the gap."""
    for key, axis_label in _AXES.items():
        families: dict[Any, list[Group]] = {}
        for group in groups:
            rest = tuple(getattr(group.link, other) for other in LINK_KEYS if other != key)
            families.setdefault(rest, []).append(group)
        for family in families.values():
            values = sorted({getattr(group.link, key) for group in family})
            if len(values) > 1:
                fixed = " ".join(
                    w for w in str(family[0].link).split(" ") if not w.startswith(f"{key}=")
                )
                ages = all(group.link.costs_age for group in family)
                for metric, words in (
                    ("average_cost", "Average age" if ages else "Average cost"),
                    ("gap", "Gap to the optimum"),
                ):
                    yield f"{words}: {fixed}", _png(_curve(family, key, values, metric, axis_label))


def _curve(family: list[Group], key: str, values: list[float], metric: str, axis_label: str) -> Any:
    position = {value: index for index, value in enumerate(values)}
    table = {
        name: np.full((3, len(values)), np.nan) for name in dict.fromkeys(g.name for g in family)
    }
    for group in family:
        if found := group.estimates[metric]:
            column = np.array([found.median, found.median_low, found.median_high], float)
            table[group.name][:, position[getattr(group.link, key)]] = column * (
                100 if metric == "gap" else 1
            )
    medians = {name: rows[0] for name, rows in table.items()}
    bands = {name: (rows[1], rows[2]) for name, rows in table.items()}
    dearest = max((group.link for group in family), key=lambda link: link.price)
    y_label = "gap to the optimum (%)" if metric == "gap" else style.cost_label(dearest)
    ax = plots.age_curves(values, medians, bands, axis_label, y_label, style.new_axes())
    # Always switch can reach 1e9; follow the rest, and mark where it leaves the view.
    tops = sorted(float(rows[np.isfinite(rows)].max(initial=0)) for rows in medians.values())
    if len(tops) > 1 and tops[-1] > 3 * tops[-2] > 0:
        ax.set_ylim(-0.02 * tops[-2], 1.5 * tops[-2])
    mark_above_view(values, medians, ax)
    return ax


def learning_curves(groups: Sequence[Group], results: Results) -> Iterator[Picture]:
    shares = np.linspace(0.05, 1, 20)
    for link in dict.fromkeys(group.link for group in groups if group.trained):
        medians, bands = {}, {}
        for group in (g for g in groups if g.trained and g.link == link):
            gaps = np.array([_gaps_at(results[cell.index], shares) for cell in group.cells])
            found = [estimate(column.tolist()) for column in gaps.T]
            medians[group.name] = [point.median for point in found]
            bands[group.name] = ([p.median_low for p in found], [p.median_high for p in found])
        labels = ("share of the training budget (%)", "gap to the optimum (%)")
        ax = plots.age_curves(100 * shares, medians, bands, *labels, style.new_axes())
        ax.set_yscale("symlog", linthresh=1e-3, linscale=0.3)
        ax.set_ylim(bottom=0)
        mark_above_view(100 * shares, medians, ax)
        yield f"Learning: {link}", _png(ax)


def _gaps_at(result: dict[str, Any], shares: Any) -> Any:
    steps, ages = np.array(result["curve"], float).T
    nearest = np.abs(steps[:, None] - shares * steps[-1]).argmin(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = 100 * np.maximum(ages[nearest] / result["optimal_cost"] - 1, 0)
    return np.where(ages[nearest] == result["optimal_cost"], 0.0, gaps)


def policy_maps(groups: Sequence[Group], results: Results, store: Store) -> Iterator[Picture]:
    """Each learner's median seed beside the optimum; without learners, the optimum alone."""
    trained = [group for group in groups if group.trained]
    for group in trained:
        cell = sorted(group.cells, key=lambda c: results[c.index]["average_cost"])[
            len(group.cells) // 2
        ]
        if (path := store.run_folder(cell) / POLICY_PICTURE).exists():
            yield f"{cell} (the median seed)", path.read_bytes()
    links: list[Link] = [] if trained else list(dict.fromkeys(group.link for group in groups))
    for link in dict.fromkeys(links[len(links) * quarter // 4] for quarter in range(4) if links):
        ax = plots.policy_map(solve(link).policy, link, ax=style.new_axes(size=(6.4, 3.0)))
        add_map_legend(ax)
        yield f"The optimal policy on {link}", _png(ax)
