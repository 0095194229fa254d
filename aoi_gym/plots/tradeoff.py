"""Cost against airtime."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from aoi_gym.envs.rendering import style
from aoi_gym.exact import budget
from aoi_gym.exact.corners import Frontier
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.link import Link
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.problems.model.exact.yardstick import Yardstick


def frontier(
    found: Frontier | Link,
    points: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The least cost for each airtime, with other policies as points.

    Args:
        found: What `aoi_gym.frontier` returned, or a link to run it on.
        points: Evaluations by name; by default the baselines'.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes. The view ends a little above the cost at a quarter of the optimum's airtime.
    """
    found = budget.frontier(found) if isinstance(found, Link) else found
    is_link = isinstance(found.link, Link)
    if points is None and is_link:
        points = {name: evaluate(rule, found.link) for name, rule in BASELINES.items()}
    elif points is None:
        points = Yardstick(found.link).baseline_points()
    if is_link:
        ax = style.styled(ax, "airtime (share of slots that send)", style.cost_label(found.link))
    else:
        ax = style.styled(ax, "usage", "average cost")
    most, least = found.airtime[-1], found.average_cost[-1]
    widest = max(most, *(point.airtime for point in points.values()), 0.01)
    right = min(1.08 * widest, 1.02) if widest <= 1 else 1.08 * widest
    ax.plot(found.airtime, found.average_cost, color=style.BLACK)
    ax.plot([most, right], [least, least], ":", color=style.GREY)
    ax.plot(most, least, "o", color=style.BLACK, label=f"optimal {least:.4g}", clip_on=False)
    high = found.cost_at(max(most / 4, found.airtime[0])) if most else least
    if most and most / 2 >= found.airtime[0]:
        half = found.cost_at(most / 2)
        text = f"at half its {'airtime' if is_link else 'usage'} {half:.4g}"
        ax.plot(most / 2, half, "o", color=style.BLACK, markerfacecolor="white", label=text)
    near = [point.average_cost for point in points.values() if point.average_cost < 2 * high]
    top = least + (1.15 * (max([high, *near]) - least) or 0.1 * least or 1.0)
    for name, look in style.line_styles(points).items():
        cost = points[name].average_cost
        ax.plot(
            points[name].airtime,
            min(cost, top),
            look["marker"],
            color=look["color"],
            clip_on=False,
            label=f"{style.label(name)} {cost:.4g}" + (" (above the view)" if cost > top else ""),
        )
    ax.set(xlim=(0, right), ylim=(least - 0.06 * (top - least), top))
    if is_link:
        ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    style.legend_above(ax, 2)
    return ax
