"""Each figure, with the table behind it. None has a title: a paper gives it a caption."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from aoi_gym import Link, plots, simulate, solve
from aoi_gym.envs.rendering import style
from aoi_gym.envs.rendering.history import updates_in
from aoi_gym.envs.rendering.picture import draw_history
from aoi_gym.plots.paths import record_episode
from aoi_gym.plots.policies import add_map_legend, decision_grid
from aoi_gym.policies.fixed import BASELINES
from aoi_lab.paper.quantities import MIXED, P_GRID, POLICIES, UNIFORM, ages, largest_gap, skip_gap

SIMULATED_SLOTS = 2_000_000
_SIZES = (2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200)


class Drawing(NamedTuple):
    axes: Any
    columns: tuple[str, ...]
    rows: list[Any]


def sample_path() -> Drawing:
    """The paper's figure is a sketch with d = 3; this is a run of the optimal policy."""
    link = Link(0.2, 3)
    policy = solve(link).policy
    runs = (record_episode(policy, link, 40, seed) for seed in range(1000))
    wanted = {"delivered", "skipped", "dropped"}
    history = next(run for run in runs if wanted <= {update.fate for update in updates_in(run)})
    fates = {update.slot: update.fate for update in updates_in(history)}
    ax = draw_history(history, style.new_axes(size=(6.4, 3.2)))
    rows = [(record.slot, record.age, record.arrival, fates.get(record.slot)) for record in history]
    return Drawing(ax, ("slot", "age", "arrival", "fate"), rows)


def uniform_policy() -> Drawing:
    size, policy = UNIFORM.max_size, solve(UNIFORM).policy
    start, elapsed = (grid.ravel() for grid in np.meshgrid(np.arange(1, 17), np.arange(1, size)))
    arrives = start + elapsed
    age, sizes = arrives + size - 1, np.full(len(start), size)
    switch = policy.switch_probability(age, size - elapsed, sizes, sizes)
    axes = style.new_axes(1, 2, (8.0, 3.8))
    panels = (
        (age, elapsed, age <= 26, "age δ (slots)", "time in service u (slots)"),
        (
            start,
            arrives,
            start <= 10,
            "slot i of the update in service",
            "slot j of the new update",
        ),
    )
    for ax, (x, y, shown, x_label, y_label) in zip(axes, panels, strict=True):
        style.styled(ax, x_label, y_label, grid=False)
        ax.plot(x[switch & shown], y[switch & shown], "o", color=style.BLUE, label="switch")
        ax.plot(x[~switch & shown], y[~switch & shown], "x", color=style.GREY, label="skip")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        style.legend_above(ax)
    rows = np.column_stack((age, elapsed, start, arrives, switch)).tolist()
    return Drawing(axes, ("age", "u", "i", "j", "switch"), rows)


def _simulated(link: Link, seed: int, names: tuple[str, ...]) -> dict[str, Any]:
    policies = {"optimal": solve(link).policy, **BASELINES}
    return simulate({name: policies[name] for name in names}, link, SIMULATED_SLOTS, seed)


def _overlay(ax: Any, points: list[tuple[float, ...]], look: dict[str, Any]) -> None:
    p, mean, low, high = np.array(points).T
    ax.errorbar(
        p,
        mean,
        (mean - low, high - mean),
        fmt=look["marker"],
        color=look["color"],
        markersize=5,
        markerfacecolor="none",
        capsize=2,
    )


def _explain_marks(ax: Any, colour: str) -> None:
    text = "simulated, with 95% intervals"
    ax.errorbar([], [], [], fmt="o", color=colour, markerfacecolor="none", capsize=2, label=text)
    style.legend_above(ax, 3)


def _age_against_p(like: Link, top: float) -> Drawing:
    curves = {name: ages(name, like) for name in POLICIES}
    ax = plots.age_curves(P_GRID, curves, ax=style.new_axes())
    rows: list[Any] = [
        (name, "exact", p, age, None, None)
        for name in POLICIES
        for p, age in zip(P_GRID, curves[name], strict=True)
    ]
    points: dict[str, list[tuple[float, ...]]] = {name: [] for name in POLICIES}
    for seed, p in enumerate((0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)):
        in_view = tuple(name for name in POLICIES if ages(name, like, [p])[0] < top)
        for name, run in _simulated(Link(p, like.sizes), seed, in_view).items():
            points[name].append((p, run.average_age, *run.interval))
    for name, look in style.line_styles(POLICIES).items():
        _overlay(ax, points[name], look)
        rows += [(name, "simulated", *point) for point in points[name]]
    ax.set(xlim=(0, 1), ylim=(0, top))
    _explain_marks(ax, style.GREY)
    return Drawing(ax, ("policy", "kind", "p", "average_age", "low", "high"), rows)


def uniform_gap() -> Drawing:
    grid = [p for p in P_GRID if p <= 0.2]
    gaps = [skip_gap(Link(p, UNIFORM.sizes)) for p in grid]
    ax = style.styled(
        style.new_axes(), "arrival probability p (a slot)", "always skip − optimum (slots)"
    )
    ax.plot(grid, gaps, color=style.BLACK, label="exact")
    points = []
    # From p = 0.12 the two are one policy, so there is no difference to simulate.
    for seed, p in enumerate(hundredths / 100 for hundredths in range(1, 12)):
        runs = _simulated(Link(p, UNIFORM.sizes), seed, POLICIES[:2])
        mean, interval = runs["always_skip"].minus(runs["optimal"])
        points.append((p, mean, *interval))
    _overlay(ax, points, {"marker": "o", "color": style.BLUE})
    _explain_marks(ax, style.BLUE)
    rows: list[Any] = [("exact", p, gap, None, None) for p, gap in zip(grid, gaps, strict=True)]
    return Drawing(
        ax, ("kind", "p", "gap_slots", "low", "high"), rows + [("simulated", *x) for x in points]
    )


def mixed_policy() -> Drawing:
    policy, axes, rows = solve(MIXED).policy, style.new_axes(2, 2, (8.0, 5.4)), []
    for ax, (size, arrival) in zip(axes.ravel(), ((5, 5), (8, 8), (5, 8), (8, 5)), strict=True):
        plots.policy_map(policy, MIXED, size, arrival, 55, ax=ax)
        age, remaining, chance = decision_grid(policy, MIXED, size, arrival, 55)
        rows += [
            (size, arrival, age[x], remaining[y], int(chance[y, x]))
            for y, x in np.argwhere(chance >= 0)
            if y
        ]
    add_map_legend(ax)
    return Drawing(axes, ("size", "arrival", "age", "remaining", "switch"), rows)


def largest_gap_by_size() -> Drawing:
    p, gap = np.array([largest_gap(size) for size in _SIZES]).T
    absolute, relative = axes = style.new_axes(1, 2, (8.0, 3.4))
    style.styled(absolute, "size d (slots)", "always skip's largest gap (slots)").plot(
        _SIZES, gap, "o-", color=style.BLACK, markersize=4
    )
    style.styled(relative, "size d (slots)", "largest gap / d").plot(
        _SIZES, gap / _SIZES, "o-", color=style.BLUE, markersize=4
    )
    relative.set_ylim(bottom=0)
    return Drawing(axes, ("size", "p_at_peak", "gap_slots"), list(zip(_SIZES, p, gap, strict=True)))


FIGURES: dict[str, Callable[[], Drawing]] = {
    "fig1_sample_path": sample_path,
    "fig2_uniform_policy": uniform_policy,
    "fig3_uniform_age": lambda: _age_against_p(UNIFORM, 100),
    "fig4_uniform_gap": uniform_gap,
    "fig5_mixed_policy": mixed_policy,
    "fig6_mixed_age": lambda: _age_against_p(MIXED, 60),
    "largest_gap": largest_gap_by_size,
}
