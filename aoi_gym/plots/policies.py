"""Maps of where a policy switches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym.envs.rendering import style
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.switch_asker import SwitchAsker
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number

_SKIP, _SWITCH = "#E4E4E4", style.SKY
_COLOURS = LinearSegmentedColormap.from_list("switch", [_SKIP, _SWITCH])
_WHITE = "cannot occur: the age is never this low"
_MOST_CELLS = 120  # along an axis; larger maps are sampled


def decision_grid(
    policy: PolicyLike, link: Link, size: int, arrival: int, max_age: int
) -> tuple[Array, Array, Array]:
    """The ages, the remaining times (0 is idle), and the chance to switch; NaN if impossible."""
    ages = np.arange(link.min_size, max_age + 1, 1 + (max_age - link.min_size) // _MOST_CELLS)
    layout = Layout.of(link)
    longest = min(size, link.max_size) if link.buffer else size
    remaining = np.arange(0, longest, 1 + longest // _MOST_CELLS)
    age, left = np.meshgrid(ages, remaining)
    sizes = np.where(left > 0, size, 0)
    exists = age >= layout.youngest(left, sizes)
    chance = np.full(age.shape, np.nan)
    states = (age[exists], left[exists], sizes[exists], np.full(exists.sum(), arrival))
    chance[exists] = SwitchAsker(policy)(*states)
    return ages, remaining, chance


def policy_map(
    policy: PolicyLike,
    link: Link,
    size: int | None = None,
    arrival: int | None = None,
    max_age: int | None = None,
    against: PolicyLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Switch or skip, by age and remaining time, for one size in service and one arrival.

    By default the largest size meets the smallest. Crosses mark where `against` differs.

    A white cell cannot occur: no receiver is that fresh while an update is so far along.

    Args:
        policy: As for `aoi_gym.evaluate`.
        link: Gives the sizes and the states that occur.
        size, arrival: That in service, and that which arrives.
        max_age: Where the map ends; by default at five times the largest size, or past the
            thresholds of a rule that has some.
        against: Another policy.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.

    Raises:
        ValueError: A size or age is not a whole number in range.
    """
    size = whole_number("size", size or link.max_size)
    arrival = whole_number("arrival", arrival or int(Layout.of(link).arrivals[0]))
    max_age = max_age or max(5 * link.max_size, _past_thresholds(policy, size, arrival))
    max_age = whole_number("max_age", max_age, least=link.min_size)
    ages, remaining, chance = decision_grid(policy, link, size, arrival, max_age)
    ax = style.styled(ax, "age (slots)", "remaining (slots)", grid=False)
    edges = {"edgecolors": "white", "linewidth": 0.3} if max(chance.shape) <= 64 else {}
    ax.pcolormesh(_edges(ages), _edges(remaining), chance, cmap=_COLOURS, vmin=0, vmax=1, **edges)  # type: ignore[arg-type]
    if against is not None:
        other = decision_grid(against, link, size, arrival, max_age)[2]
        row, column = np.nonzero(np.abs(chance - other) > 1e-9)
        ax.plot(
            ages[column], remaining[row], "x", color=style.BLACK, markersize=3, markeredgewidth=0.7
        )
    waited = size - link.max_size if link.buffer else 0
    title = f"size {size - max(waited, 0)} in service" + (f", held {waited}" if waited > 0 else "")
    if link.hidden:
        title = f"held for {waited} slots" if waited > 0 else "sent on arrival"
    ax.set_title(
        title + (f", size {arrival} arrives" if not link.hidden else ""), fontsize="medium"
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(lambda slots, _: f"{slots:g}" if slots else "idle")
    return ax


def _past_thresholds(policy: PolicyLike, size: int, arrival: int) -> int:
    """An age at which a map has shown where most of its rows change. A few can lie very far out."""
    if not isinstance(policy, ThresholdPolicy):
        return 0
    _, sizes, arrivals, last_ages = policy.rows().T
    changes = (sizes == size) & (arrivals == arrival) & (last_ages > 0) & (last_ages < AGE_LIMIT)
    return int(1.25 * np.quantile(last_ages[changes], 0.75)) if changes.any() else 0


def _edges(centres: Array) -> Array:
    step = centres[1] - centres[0] if len(centres) > 1 else 1
    return np.append(centres, centres[-1] + step) - step / 2


def comparison_layout(link: Link) -> tuple[int, int, tuple[float, float]]:
    """The rows, columns and figure size that `policy_comparison` needs."""
    rows = len(_pairs(link))
    return rows, 2, (6.4, 1.2 + 1.75 * rows)


def policy_comparison(
    policy: PolicyLike, link: Link, name: str = "policy", axes: Any = None
) -> Any:
    """`policy` beside the optimum, for each pairing of the smallest and the largest size.

    Args:
        policy: As for `aoi_gym.evaluate`.
        link: The link whose optimum to show.
        name: For the titles.
        axes: A row of two for each pairing; by default new ones.

    Returns:
        The axes.

    Raises:
        LimitError: The link is too large to solve.
    """
    axes = style.shown_axes(*comparison_layout(link)) if axes is None else axes
    best = solution_of(link)
    usual_ages = int(max(3 * min(best.average_age, best.horizon), 3 * link.max_size) + 10)
    for (size, arrival), (mine, optimal) in zip(
        _pairs(link), np.reshape(axes, (-1, 2)), strict=True
    ):
        max_age = max(usual_ages, _past_thresholds(best.policy, size, arrival))
        policy_map(
            policy=policy,
            link=link,
            size=size,
            arrival=arrival,
            max_age=max_age,
            against=best.policy,
            ax=mine,
        )
        policy_map(
            policy=best.policy,
            link=link,
            size=size,
            arrival=arrival,
            max_age=max_age,
            against=None,
            ax=optimal,
        )
        for ax, who in ((mine, style.label(name)), (optimal, "optimal")):
            ax.set_title(f"{who}\n{ax.get_title()}", fontsize="medium")
        optimal.set_ylabel("")
    mine.figure.suptitle(str(link), fontsize="medium")
    add_map_legend(mine, crosses=True)
    return axes


def add_map_legend(ax: Axes, crosses: bool = False) -> None:
    handles: list[Any] = [Patch(color=_SWITCH, label="switch"), Patch(color=_SKIP, label="skip")]
    handles.append(Patch(facecolor="white", edgecolor=style.GREY, label=_WHITE))
    if crosses:
        cross = {"marker": "x", "linestyle": "", "color": style.BLACK}
        handles.append(Line2D([], [], label="differs from optimal", **cross))  # type: ignore[arg-type]
    wide = ax.figure.bbox.width > 5 * ax.figure.dpi
    ax.figure.legend(
        handles=handles,
        loc="outside lower center",
        frameon=False,
        ncols=(2 if crosses else 3) if wide else 1,
        fontsize="large" if crosses else "medium",
    )


def _pairs(link: Link) -> list[tuple[int, int]]:
    small, large = Layout.of(link).arrivals[[0, -1]].tolist()
    pairs: dict[tuple[int, int], None] = dict.fromkeys(
        [(large, small), (large, large), (small, small), (small, large)]
    )
    if link.buffer:
        pairs[large + large // 2, small] = None
    return [pair for pair in pairs if pair[0] > 1] or [(1, 1)]
