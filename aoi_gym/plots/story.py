"""The demo's one picture: what the age is, and how agents learn to lower it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from aoi_gym.envs.rendering import style
from aoi_gym.link import Link
from aoi_gym.plots.paths import sample_path
from aoi_gym.policies.base import PolicyLike

_LOWEST_SHOWN = -0.5


def draw_story(
    best: PolicyLike, link: Link, curves: Mapping[str, Sequence[Any]], path: Path
) -> Path:
    """Each point of a curve has `slots` and a `score`."""
    ages, scores = style.new_axes(2, 1, (7.5, 7.0))
    sample_path(best, link, slots=110, seed=1, ax=ages)
    ages.set_title("The receiver's age under the optimal rule. It falls at each delivery.", pad=26)

    style.styled(scores, "slots of experience", "exact score")
    for name, look in style.line_styles(curves).items():
        points = [(point.slots, point.score) for point in curves[name] if point.slots]
        slots, values = np.array(points, float).T
        scores.plot(slots, np.maximum(values, _LOWEST_SHOWN), label=name, markersize=4, **look)
    for level, meaning in ((1, "optimal"), (0, "always_skip")):
        look = style.line_styles([meaning])[meaning] | {"marker": "", "linewidth": 1}
        scores.axhline(level, label=meaning, zorder=1, **look)
    scores.set(xscale="log", ylim=(_LOWEST_SHOWN - 0.05, 1.1))
    scores.xaxis.set_major_formatter(EngFormatter(sep=""))
    scores.set_title(f"Learning the link. A score below {_LOWEST_SHOWN} is drawn there.", pad=26)
    style.legend_above(scores, 5)
    return style.save(ages, path)
