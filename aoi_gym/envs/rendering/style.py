"""The shared look, mostly from Okabe and Ito's and Paul Tol's palettes, and saving."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, StrMethodFormatter

from aoi_gym.support.arrays import Array
from aoi_gym.support.files import PathLike, write_atomically

BLACK, ORANGE, SKY, GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
BLUE, RED, PINK, GREY = "#0072B2", "#D55E00", "#CC79A7", "#777777"
WINE, OLIVE = "#882255", "#999933"
SIZE = (6.4, 4.0)
AGE_LABEL = "average age (slots)"

_FIXED = {
    "optimal": (BLACK, "-", "o"),
    "always_skip": (ORANGE, "--", "s"),
    "always_switch": (SKY, "-.", "^"),
    "shortest_remaining": (GREEN, ":", "D"),
    "hindsight": (PINK, "--", "*"),
    "buffered_hindsight": (PINK, "--", "*"),
    "keep_latest": (ORANGE, "--", "s"),
    "fifo": (RED, "--", "x"),
    "socket": (RED, "--", "x"),
    "one_in_flight": (ORANGE, "--", "s"),
    "window": (GREEN, "-.", "D"),
    "auto": (BLACK, "-", "o"),
    "lower bound": (PINK, ":", "*"),
    "bound": (PINK, ":", "*"),
    "ppo": (BLUE, "-", "v"),
    "dqn": (WINE, "-", "P"),
    "a2c": (PINK, "-", "X"),
    "tabular": (OLIVE, "-", "p"),
    "afterstate": ("#8C510A", "-", "h"),
    "adaptive": ("#44AA99", "-", "<"),
    "counting": ("#117733", "-", ">"),
    "rules": (RED, "-", "*"),
    "recurrent_ppo": ("#332288", "-", "d"),
    "fixed_rule": (GREY, ":", "."),
}
# No built-in learner or rule has these.
_OTHER_COLOURS = ("#EE3311", "#AA44FF", "#223344", "#EE3377", "#BBAA00", "#00BBCC")
_OTHER_MARKERS = "os^D*x+"


def line_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Built-in policies and learners look the same in every picture. Others get other colours."""
    styles, others = {}, 0
    for name in names:
        other = (
            _OTHER_COLOURS[others % 6],
            "-" if others < 6 else "--",
            _OTHER_MARKERS[others % 7],
        )
        others += name not in _FIXED
        colour, dashes, marker = _FIXED.get(name, other)
        styles[name] = {"color": colour, "linestyle": dashes, "marker": marker}
    return styles


def cost_label(link: Any) -> str:
    return AGE_LABEL if link.costs_age else "average cost"


def label(name: str) -> str:
    """A name as plain text: matplotlib would read dollars as mathematics and hide a leading _."""
    text = name.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def new_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = SIZE) -> Any:
    """Axes on a figure that pyplot does not hold, for pictures that go straight to a file."""
    return Figure(figsize=size, layout="constrained").subplots(rows, columns)


def narrow_axes() -> Any:
    """So small that their text still reads when the picture fills a phone's width."""
    return new_axes(size=(4.0, 3.6))


def shown_axes(rows: int = 1, columns: int = 1, size: tuple[float, float] = SIZE) -> Any:
    """Axes that `plt.show()` and notebooks display."""
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, figsize=size, layout="constrained")[1]


def styled(ax: Axes | None, x_label: str, y_label: str, grid: bool = True) -> Axes:
    ax = ax or shown_axes()
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(color="#E8E8E8", linewidth=0.7)
    return ax


def plain_log_ticks(axis: Axis) -> None:
    """20, 50 and 100 in place of powers of ten."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(StrMethodFormatter("{x:,.10g}" if high < 3 * low else ""))


def legend_above(ax: Axes, columns: int = 4, **keywords: Any) -> None:
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "small"}
    ax.legend(ncols=columns, frameon=False, **(place | keywords))


def to_bytes(axes: Any, kind: str = "png", dpi: int = 160) -> bytes:
    content = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        np.ravel(axes)[0].figure.savefig(content, format=kind, dpi=dpi)
    return content.getvalue()


def to_pixels(ax: Axes) -> Array:
    ax.figure.set_dpi(80)
    canvas = FigureCanvasAgg(ax.figure)  # type: ignore[arg-type]
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def save(axes: Any, path: PathLike) -> Path:
    """Write the figure that holds `axes`, atomically, in the format that the suffix names.

    Args:
        axes: What a plotting function returned.
        path: Such as `map.png` or `map.pdf`. Its folder is made if need be.

    Returns:
        The path.

    Raises:
        ValueError: Matplotlib does not know the suffix.
        OSError: The file cannot be written.
    """
    return write_atomically(path, to_bytes(axes, Path(path).suffix.lstrip(".") or "png"))
