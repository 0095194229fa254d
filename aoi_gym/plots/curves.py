"""Average age against training time or a link's parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from aoi_gym.envs.rendering import style
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.solution_cache import optimum_of
from aoi_gym.link import Link
from aoi_gym.policies.fixed import BASELINES


def age_curves(
    x: Any,
    ages: Mapping[str, Any],
    intervals: Mapping[str, tuple[Any, Any]] | None = None,
    x_label: str = "arrival probability p (a slot)",
    y_label: str = style.AGE_LABEL,
    ax: Axes | None = None,
) -> Axes:
    """One line a policy, with a band where `intervals` has its (low, high). `inf` leaves a gap.

    Args:
        x: The places along the axis.
        ages: By policy, one value for each place.
        intervals: By policy, the band's two edges.
        x_label, y_label: The axes' texts.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax = style.styled(ax, x_label, y_label)
    for name, look in style.line_styles(ages).items():
        values = np.ma.masked_invalid(np.array(ages[name], float))
        if len(x) > 25 and values.count() > 1:  # a single point shows only as a marker
            look["marker"] = ""
        ax.plot(x, values, label=style.label(name), markersize=4, **look)
        if intervals and name in intervals:
            low, high = (np.ma.masked_invalid(np.array(edge, float)) for edge in intervals[name])
            ax.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
    style.legend_above(ax)
    return ax


def mark_above_view(x: Any, ages: Mapping[str, Any], ax: Axes) -> None:
    """After `age_curves`: triangles on the top edge, and a word in the legend, for what is cut."""
    bottom, top = ax.get_ylim()
    labels, rows = {line.get_label(): line for line in ax.lines}, 0
    for name, look in style.line_styles(ages).items():
        values = np.array(ages[name], float)
        if (above := values > top).any():
            ax.plot(
                np.asarray(x)[above],
                [1 - 0.03 * rows] * above.sum(),
                "^",
                color=look["color"],
                transform=ax.get_xaxis_transform(),
                clip_on=False,
                markersize=6,
            )
            labels[style.label(name)].set_label(
                f"{style.label(name)} (▲ to {np.nanmax(values):.3g})"
            )
            rows += 1
    ax.set_ylim(bottom, top)
    style.legend_above(ax, 3 if rows else 4)


def learning_curve(
    steps: Any, ages: Any, link: Link, name: str = "agent", ax: Axes | None = None
) -> Axes:
    """Exact ages, or the link's costs, along a run, over the optimum and the baselines.

    The view reaches to twice the nearest baseline's excess, or to the final age; triangles mark
    points above it, and the legend gives every baseline's age.

    Args:
        steps, ages: One value for each point of a curve.
        link: The link that was learned.
        name: For the legend.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.

    Raises:
        LimitError: The link is too large to solve.
    """
    ax = style.styled(ax, "training (steps)", style.cost_label(link))
    steps, ages = np.asarray(steps), np.array(ages, float)
    optimum = optimum_of(link).average_cost
    references = {"optimal": optimum} | {
        n: evaluate(p, link).average_cost for n, p in BASELINES.items()
    }
    base = min(references["always_skip"], references["always_switch"])
    final = ages[-1] if np.isfinite(ages[-1]) else optimum
    excesses = (2 * (base - optimum), 1.3 * (final - optimum), 1e-6 * optimum, 1e-300)
    room = max(excess for excess in excesses if excess < np.inf)
    top = optimum + room
    for reference, look in style.line_styles(references).items():
        text = f"{style.label(reference)} {references[reference]:.6g}"
        level = min(references[reference], top + room)
        ax.axhline(
            level, label=text, color=look["color"], linestyle=look["linestyle"], linewidth=1.2
        )
    shown = np.minimum(ages, top)
    ax.plot(steps, shown, ".-", color=style.BLUE, label=f"{style.label(name)} {ages[-1]:.6g}")
    if (above := ages > top).any():
        ax.plot(
            steps[above], shown[above], "^", color=style.BLUE, label="above the view", clip_on=False
        )
    ax.set_ylim(optimum - 0.05 * room, top)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    style.legend_above(ax, 3)
    return ax
