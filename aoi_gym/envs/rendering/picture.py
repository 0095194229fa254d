"""The age sawtooth of a history, with the fate of each update."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoi_gym.envs.rendering import style
from aoi_gym.envs.rendering.history import WINDOW, SlotRecord, updates_in
from aoi_gym.support.arrays import Array

_FATES = {
    "delivered": (style.GREEN, "o"),
    "skipped": (style.GREY, "x"),
    "dropped": (style.RED, "v"),
    "lost": (style.PINK, "s"),
    "in flight": (style.BLUE, ">"),
    "held": (style.ORANGE, "D"),
    "replaced": (style.ORANGE, "+"),
}


def draw_history(history: Sequence[SlotRecord], ax: Axes | None) -> Axes:
    ax = style.styled(ax, "time (slots)", "age (slots)")
    times = [record.slot + end for record in history for end in (0, 1)]
    ages = [record.age + end for record in history for end in (0, 1)]
    ax.plot(times, ages, color=style.BLACK, linewidth=1.4)
    updates = updates_in(history)
    for fate, (colour, marker) in _FATES.items():
        alike = [update for update in updates if update.fate == fate]
        if alike or fate in ("delivered", "skipped", "dropped"):
            slots = [update.slot for update in alike]
            ax.plot(
                slots, [0] * len(alike), marker, color=colour, label=fate, clip_on=False, zorder=3
            )
        for update in alike:
            own_ages = np.cumsum((0, update.slots_held, update.slots_sent))
            ax.plot(update.slot + own_ages[1:], own_ages[1:], "--", color=colour, linewidth=1.2)
            if update.slots_held:
                ax.plot(update.slot + own_ages[:2], own_ages[:2], color=style.ORANGE, linewidth=2)
    if any(update.slots_held for update in updates):
        ax.plot([], [], color=style.ORANGE, linewidth=2, label="in the buffer")
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(ax, 5 if len(ax.get_legend_handles_labels()[1]) <= 5 else 4)
    return ax


def render_frame(history: Sequence[SlotRecord]) -> Array:
    ax = draw_history(history, style.new_axes(size=(8, 4)))
    first = history[0].slot if history else 0
    ax.set_xlim(first, first + WINDOW)
    ax.set_ylim(0, 20 * (max((record.age for record in history), default=0) // 20 + 1))
    return style.to_pixels(ax)
