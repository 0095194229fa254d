"""Ages in continuous time: of replays on a path, and of a real system."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.envs.rendering import style
from aoi_gym.logs.ages.curve import AgeCurve

_TEETH_SHOWN = 40
_MOST_POINTS = 400


def draw_ages(curves: Mapping[str, AgeCurve], path: Path, deadline: float | None = None) -> Path:
    """The whole run, a close-up of the first curve's middle, and how often each age is passed."""
    whole, close, passed = style.new_axes(3, 1, (8.0, 8.0))
    first = next(iter(curves.values()))
    origin = min(curve.start for curve in curves.values())
    middle = len(first.times) // 2
    start = first.times[middle] if len(first.times) > 2 * _TEETH_SHOWN else first.start
    end = np.append(first.times, first.end)[min(middle + _TEETH_SHOWN, len(first.times))]
    for name, look in style.line_styles(curves).items():
        curve, look = curves[name], look | {"marker": "", "linewidth": 1.2}
        edges = np.linspace(curve.start, curve.end, _MOST_POINTS + 1)
        means = np.diff(curve.area_until(edges)) / np.diff(edges)
        whole.plot(edges[1:] - origin, 1000 * means, label=style.label(name), **look)
        # A sender that is far behind would flatten the others' teeth.
        if curve.start < end and start < curve.end and curve.average < 10 * first.average:
            times, ages = _teeth(curve, max(start, curve.start), min(end, curve.end))
            close.plot(times - origin, 1000 * ages, **look)
        levels = np.geomspace(max(curve.quantile(0.001), 1e-6), max(curve.largest, 2e-6), 100)
        passed.plot(1000 * levels, [100 * curve.exceeds(age) for age in levels], **look)
    style.styled(whole, "time (s)", "age (ms), averaged").set_yscale("log")
    style.styled(close, "time (s), close up", "age (ms)").set_ylim(bottom=0)
    style.styled(passed, "age (ms)", "time above that age (%)").set_xscale("log")
    style.plain_log_ticks(whole.yaxis)
    style.plain_log_ticks(passed.xaxis)
    style.legend_above(whole, columns=5)
    if deadline is not None:
        _mark_deadline(passed, 1000 * deadline)
    return style.save(whole, path)


def _teeth(curve: AgeCurve, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    falls = curve.times[(curve.times > start) & (curve.times < end)]
    begins, ends = np.append(start, falls), np.append(falls, end)
    youngest = curve.at(begins)
    times = np.column_stack((begins, ends)).ravel()
    return times, np.column_stack((youngest, youngest + ends - begins)).ravel()


def _mark_deadline(ax: Axes, milliseconds: float) -> None:
    ax.axvline(milliseconds, color=style.GREY, linewidth=1)
    ax.annotate(" deadline", (milliseconds, 95), color=style.GREY, fontsize="small", va="top")
