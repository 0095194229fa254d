"""A run against the slots that it played."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, StrMethodFormatter

from aoi_gym.envs.rendering import style
from aoi_gym.support.arrays import Array

SLOTS_LABEL, REGRET_LABEL = "slots played", "regret (cost × slots)"
LEAST_GAP = 1e-6
_LOWEST_SCORE = -1


def gap_and_regret(
    slots: Any, gaps: Any, regrets: Any, name: str = "agent", axes: Any = None
) -> Any:
    """The gap above the regret, against the slots on a log axis.

    Args:
        slots, gaps, regrets: One value for each point of a curve. None leaves a point out.
        name: For the legend.
        axes: Two, one above the other; by default new ones.

    Returns:
        The axes. Triangles on the edges mark gaps that are infinite, or below 0.0001%.
    """
    axes = style.shown_axes(2, 1, (6.4, 5.2)) if axes is None else axes
    slots, gaps, regrets = (np.array(values, float) for values in (slots, gaps, regrets))
    if (played := slots > 0).any():  # a log axis has no place for the start
        slots, gaps, regrets = slots[played], gaps[played], regrets[played]
    colour = style.line_styles([name])[name]["color"]
    top = style.styled(axes[0], "", "gap to the optimum")
    bottom = style.styled(axes[1], SLOTS_LABEL, REGRET_LABEL)
    bottom.sharex(top)
    text = style.label(name) + (f": {gaps[-1]:.3%} at the end" if np.isfinite(gaps[-1]) else "")
    shown = np.ma.masked_invalid(np.maximum(gaps, LEAST_GAP))
    top.plot(slots, shown, ".-", color=colour, label=text)
    top.set_xscale("log" if played.any() else "linear")
    if played.sum() == 1:  # rounding can leave its own limits a hair apart
        top.set_xlim(slots[0] / 2, 2 * slots[0])
    log_percent_axis(top, shown)
    for marked, height, marker, meaning in (
        (gaps == np.inf, 1, "^", "infinite"),
        (gaps < LEAST_GAP, 0, "v", "below 0.0001%"),
    ):
        if marked.any():
            top.plot(
                slots[marked],
                np.full(marked.sum(), height),
                marker,
                color=colour,
                transform=top.get_xaxis_transform(),
                clip_on=False,
                label=meaning,
            )
    style.legend_above(top, 3)
    _draw_regret(slots, regrets, colour, bottom)
    return axes


def score_and_regret(slots: Array, scores: Array, regrets: Array, name: str, axes: Any) -> Any:
    """A run's own picture. A score below -1 is marked on the lower edge."""
    played, colour = slots > 0, style.line_styles([name])[name]["color"]
    slots, scores, regrets = slots[played], scores[played], regrets[played]
    top, bottom = (
        style.styled(axes[0], "", "score"),
        style.styled(axes[1], SLOTS_LABEL, REGRET_LABEL),
    )
    bottom.sharex(top)
    is_low, text = scores < _LOWEST_SCORE, f"{style.label(name)}: {scores[-1]:.4f} at the end"
    top.plot(slots, np.ma.masked_where(is_low, scores), ".-", color=colour, label=text)
    if is_low.any():
        top.plot(slots[is_low], [_LOWEST_SCORE] * is_low.sum(), "v", color=colour, label="below -1")
    for level, meaning, dashes in ((1, "the optimum", "-"), (0, "the best simple rule", "--")):
        top.axhline(level, color=style.BLACK, linestyle=dashes, linewidth=0.8, label=meaning)
    top.set(xlim=(slots[0] / 2, 2 * slots[-1]), ylim=(_LOWEST_SCORE - 0.1, 1.1), xscale="log")
    style.legend_above(top)
    _draw_regret(slots, regrets, colour, bottom)
    return axes


def _draw_regret(slots: Array, regrets: Array, colour: str, ax: Axes) -> None:
    ax.plot(slots, np.ma.masked_invalid(regrets), color=colour)
    if not np.isfinite(regrets[-1]):
        ending = "infinite" if regrets[-1] == np.inf else "not known"
        ax.set_title(f"Past the line's end the regret is {ending}", fontsize="small")
    ax.set_ylim(bottom=0)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def log_percent_axis(ax: Axes, shares: Any) -> None:
    """From the power of ten below the least of `shares` to that above the greatest."""
    powers = np.log10(np.ma.masked_invalid(shares).compressed().clip(LEAST_GAP, 1e3))
    least = np.floor(powers.min()) if len(powers) else -2.0
    ax.set_ylim(10**least, 10 ** np.ceil(powers.max(initial=least + 1)))
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.yaxis.set_minor_formatter("")


def cost_beside(
    slots: Any, costs: Any, levels: Mapping[str, float], name: str = "agent", ax: Axes | None = None
) -> Axes:
    """Simulated costs along a run, where there is no optimum to measure a gap from.

    Args:
        slots, costs: One value for each point of a curve.
        levels: Costs to draw as level lines, by name.
        name: For the legend.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes. The view ends at twice the highest of the levels and the final cost.
    """
    ax, costs = style.styled(ax, SLOTS_LABEL, "simulated average cost"), np.array(costs, float)
    colour = style.line_styles([name])[name]["color"]
    ax.plot(slots, costs, ".-", color=colour, label=f"{style.label(name)} {costs[-1]:.5g}")
    for (text, level), dashes in zip(levels.items(), cycle(("--", ":", "-."))):
        ax.axhline(level, color=style.BLACK, linestyle=dashes, label=f"{text} {level:.5g}")
    ax.set_ylim(top=min(ax.get_ylim()[1], 2 * np.nanmax([costs[-1], *levels.values()])))
    ax.set_ylim(bottom=0.9 * np.nanmin([*costs, *levels.values()]))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    style.legend_above(ax, 3)
    return ax
