"""Who is served when, and each source's age. A history is the infos from a reset on."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array

History = Sequence[dict[str, Any]]
_MOST_NAMED = 8


def render_text(history: History, names: Sequence[str] | None) -> str:
    """A line a source: `=` for a slot that it sent in, and `#` where that delivered."""
    width = max(10, *map(len, names or [""]))
    return "".join(
        f"{_name(source, names):<{width}} age {age:<6}"
        + "".join("=#"[s["delivered"]] if s["sender"] == source else "." for s in history[1:])
        + "\n"
        for source, age in enumerate(history[-1]["ages"])
    )


def draw(history: History, names: Sequence[str] | None, axes: Any) -> Any:
    """On two axes, one above the other."""
    from aoi_gym.envs.rendering import style

    top, bottom = style.styled(axes[0], "", "age (slots)"), axes[1]
    style.styled(bottom, "time (slots)", "source served", grid=False).sharex(top)
    ages = np.array([slot["ages"] for slot in history]).T
    senders, ends = (
        np.array([s[key] for s in history[1:]], int) for key in ("sender", "delivered")
    )
    colours = (style.BLUE, style.ORANGE, style.GREEN, style.PINK, style.SKY, style.RED, style.GREY)
    for source, (source_ages, colour) in enumerate(zip(ages, cycle((*colours, style.BLACK)))):
        top.plot(source_ages, color=colour, linewidth=1.2, label=style.label(_name(source, names)))
        sent = np.flatnonzero(senders == source)
        bottom.broken_barh([(slot, 1) for slot in sent], (source - 0.35, 0.7), facecolor=colour)
    done = np.flatnonzero(ends)
    marks = bottom.plot(done + 1, senders[done], "|", color=style.BLACK, label="delivered")
    named = top.get_lines() if len(ages) <= _MOST_NAMED else []
    style.legend_above(top, 3, fontsize="large", handles=[*named, *marks])
    top.set_ylim(bottom=0)
    shown = range(0, len(ages), len(ages) // 10 + 1)
    bottom.set_ylim(len(ages) - 0.5, -0.5)
    bottom.set_yticks(shown, [style.label(names[n]) if names else n for n in shown])
    return axes


def render_frame(history: History, names: Sequence[str] | None) -> Array:
    from aoi_gym.envs.rendering import style

    return style.to_pixels(draw(history, names, style.new_axes(2, 1, (8, 4)))[0])


def _name(source: int, names: Sequence[str] | None) -> str:
    return names[source] if names else f"source {source}"
