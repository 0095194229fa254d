"""The age sawtooth, with the fate of each update."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.ticker import MaxNLocator

from aoi_gym.arrays import Array
from aoi_gym.checks import whole_number
from aoi_gym.envs.history import WINDOW, SlotRecord, updates_in
from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.link import Link
from aoi_gym.plots import style
from aoi_gym.policies.query import PolicyQuery

_FATES = {
    "delivered": (style.GREEN, "o"),
    "skipped": (style.GREY, "x"),
    "dropped": (style.RED, "v"),
    "lost": (style.PINK, "s"),
    "in flight": (style.BLUE, ">"),
}


def sample_path(
    policy: Any, link: Link, slots: int = 100, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """The age over one run. Dashed lines show each update's own age while it is being sent."""
    return draw_history(record_episode(policy, link, slots, seed), ax)


def record_episode(policy: Any, link: Link, slots: int, seed: int) -> list[SlotRecord]:
    env, query, coins = PreemptionEnv(link), PolicyQuery(policy), np.random.default_rng([seed, 1])
    observation, info = env.reset(seed=seed)
    history = []
    for slot in range(whole_number("slots", slots)):
        age, arrival = info["age"], int(observation[3])
        switch = arrival > 0 and coins.random() < query(*observation.astype(np.int64)[:, None])[0]
        observation, _, _, _, info = env.step(int(switch))
        history.append(
            SlotRecord(slot, age, arrival, switch, int(observation[1]), info["delivered"])
        )
    return history


def draw_history(history: Sequence[SlotRecord], ax: Axes | None) -> Axes:
    ax = style.styled(ax, "time (slots)", "age (slots)")
    times = [record.slot + end for record in history for end in (0, 1)]
    ages = [record.age + end for record in history for end in (0, 1)]
    ax.plot(times, ages, color=style.BLACK, linewidth=1.4)
    updates = updates_in(history)
    for fate, (colour, marker) in _FATES.items():
        own = [update for update in updates if update.fate == fate]
        if own or fate in ("delivered", "skipped", "dropped"):
            slots = [update.slot for update in own]
            ax.plot(
                slots, [0] * len(own), marker, color=colour, label=fate, clip_on=False, zorder=3
            )
        for update in own:
            ends = (update.slot, update.slot + update.slots_sent)
            ax.plot(ends, (0, update.slots_sent), "--", color=colour, linewidth=1.2)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(ax, 5)
    return ax


def render_frame(history: Sequence[SlotRecord]) -> Array:
    ax = draw_history(history, style.new_axes(size=(8, 4)))
    first = history[0].slot if history else 0
    ax.set_xlim(first, first + WINDOW)
    ax.set_ylim(0, 20 * (max((record.age for record in history), default=0) // 20 + 1))
    ax.figure.set_dpi(80)
    canvas = FigureCanvasAgg(ax.figure)  # type: ignore[arg-type]
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
