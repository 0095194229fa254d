"""Replays and fitted distributions."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoi_gym.envs.rendering import style
from aoi_gym.traces.replaying import Replay

_MOST_POINTS = 20_000


def trace_ages(
    replays: Mapping[str, Replay], start: int = 0, slots: int = 400, ax: Axes | None = None
) -> Axes:
    """The age over a stretch of a trace, one line a replay; in seconds if the slot is known.

    Args:
        replays: Of one trace, by name.
        start, slots: The stretch's first slot, and its length.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    trace = next(iter(replays.values())).trace
    unit, scale = ("slots", 1.0) if trace.slot_seconds is None else ("s", trace.slot_seconds)
    ax = style.styled(ax, f"time ({unit})", f"age ({unit})")
    shown = np.arange(start, min(start + slots, trace.slots), 1 + slots // _MOST_POINTS)
    for name, look in style.line_styles(replays).items():
        ages = replays[name].ages(shown) * scale
        look["marker"] = ""
        ax.plot(shown * scale, ages, label=style.label(name), linewidth=1.1, **look)
    ax.set_ylim(bottom=0)
    style.legend_above(ax)
    return ax


def distribution(chances: Mapping[int, float], name: str, ax: Axes | None = None) -> Axes:
    """The bars of a link's `sizes` or `gaps`.

    Args:
        chances: The probability of each number of slots.
        name: For the axis.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.
    """
    ax = style.styled(ax, f"{name} (slots)", "probability")
    ax.bar(
        list(chances), list(chances.values()), color=style.BLUE, edgecolor=style.BLUE, linewidth=0.5
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax
