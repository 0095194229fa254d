"""A frame of some values over the last steps, above the actions that were taken."""

from collections.abc import Mapping, Sequence

from aoi_gym.envs.rendering import style
from aoi_gym.support.arrays import Array

_MOST_SERIES, _MOST_NAMED_ACTIONS = 8, 6


def render_frame(
    times: Sequence[float],
    series: Mapping[str, Sequence[float]],
    actions: Sequence[int],
    action_names: Sequence[str],
    labels: tuple[str, str],
) -> Array:
    """Each action was taken at its time, and the last time has none yet. `labels` are x and y."""
    from matplotlib.figure import Figure

    top, bottom = Figure((8, 4), layout="constrained").subplots(
        2, sharex=True, height_ratios=(3, 1)
    )
    style.styled(top, "", labels[1])
    style.styled(bottom, labels[0], "action")
    shown = list(series)[:_MOST_SERIES]
    for name, look in style.line_styles(shown).items():
        top.plot(times, series[name], ".-", color=look["color"], label=style.label(name))
    style.legend_above(top)
    bottom.plot(times[:-1], actions, "s", color=style.BLACK, markersize=3)
    bottom.set_ylim(-0.5, len(action_names) - 0.5)
    if len(action_names) <= _MOST_NAMED_ACTIONS:
        bottom.set_yticks(range(len(action_names)), list(map(style.label, action_names)))
    return style.to_pixels(top)
