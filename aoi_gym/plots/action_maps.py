"""A model's rule over two of its fields."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym.envs.rendering import style
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.episodes.results import EpisodeSolution, RuleAt
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.exact.solving import ModelSolution
from aoi_gym.problems.model.exact.structure import Structure
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array

_COLOURS = (style.ORANGE, style.BLUE, style.GREEN, style.PINK, style.SKY, style.RED, style.WINE)
_NO_MATTER = "#E4E4E4"
_SELDOM = 1e-4  # of the slots


def action_map(
    solution: ModelSolution | EpisodeSolution | RuleAt,
    x: str | None = None,
    y: str | None = None,
    *,
    at: Mapping[str, int] | None = None,
    policy: PolicyLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The action in each state of a `Model`, over two fields. A random choice blends its colours.

    Args:
        solution: What `solve` returned, or its `rule_at` for an episode.
        x, y: Two fields. By default they are ones in which the rule changes.
        at: Values for other fields. For those left out, each cell shows the state in which the
            optimum most often has a choice to make.
        policy: One to draw in place of the optimum, on the same states.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes. White cells are never reached.

    Raises:
        ValueError: A field is unknown or given twice, or no state has the values `at`.
    """
    structure, slot, at = solution.structure, solution.structure.slot, dict(at or {})
    x, y = _axes_fields(structure, slot, x, y, at)
    across, up = slot.place_of(x), None if y is None else slot.place_of(y)
    rows = _shown_rows(structure, slot, at, [across] if up is None else [across, up])
    states, chances = structure.states[rows], structure.chances[rows]
    if policy is not None:
        chances = model_asker(policy, solution.link).in_any_order(states)

    palette = np.array([to_rgba(_COLOURS[n % len(_COLOURS)]) for n in range(len(slot.actions))])
    colours = np.where(structure.matters[rows, None], chances @ palette, to_rgba(_NO_MATTER))
    columns, column = np.unique(states[:, across], return_inverse=True)
    heights = np.zeros(len(states), int) if up is None else states[:, up]
    levels, level = np.unique(heights, return_inverse=True)
    picture = np.ones((len(levels), len(columns), 4))
    picture[level, column] = np.clip(colours, 0, 1)

    ax = style.styled(ax, style.label(x), style.label(y or ""), grid=False)
    lines = 0.4 if max(len(columns), len(levels)) <= 60 else 0
    ax.pcolormesh(_edges(columns), _edges(levels), picture, edgecolors="white", linewidth=lines)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if y is None:
        ax.set_yticks([])
    keys = [
        Patch(color=tuple(palette[n]), label=style.label(name))
        for n, name in enumerate(slot.actions)
    ]
    if not structure.matters[rows].all():
        keys.append(Patch(color=_NO_MATTER, label="makes no difference"))
    others = [
        f"{name} {at[name]}" if name in at else f"the commonest {name}"
        for name in slot.fields
        if name not in (x, y)
    ]
    title = style.label(f"at {', '.join(others)}") if others else None
    style.legend_above(ax, handles=keys, title=title, alignment="left", title_fontsize="small")
    return ax


def _axes_fields(
    structure: Structure, slot: Slot, x: str | None, y: str | None, at: Mapping[str, int]
) -> tuple[str, str | None]:
    given = [name for name in (x, y, *at) if name is not None]
    if len({slot.place_of(name) for name in given}) < len(given):
        raise ValueError(f"a field stands twice among {given}; give each once")
    free = sorted(
        (name for name in slot.fields if name not in given),
        key=lambda name: (
            name != structure.threshold_field,
            structure.monotone[name] == "constant",
        ),
    )
    if x is None and not free:
        raise ValueError(f"no field is left to draw beside {given}; give fewer")
    return x or free.pop(0), y or next(iter(free), None)


def _shown_rows(
    structure: Structure, slot: Slot, at: Mapping[str, int], places: list[int]
) -> Array:
    """One state for each cell."""
    states, fits = structure.states, np.ones(len(structure.states), bool)
    for name, value in at.items():
        fits &= states[:, slot.place_of(name)] == value
    if not fits.any():
        raise ValueError(f"no state has {dict(at)}; choose other values")
    for place in set(places) & set(slot.unbounded):  # the far ones would crowd out the rest
        sizes = np.abs(states[:, place])
        usual = sizes[structure.shares > _SELDOM].max(initial=0)
        fits &= sizes <= max(1.3 * usual, sizes[fits].min() + 8)
    rows = np.flatnonzero(fits)
    rows = rows[np.lexsort((-structure.shares[rows], ~structure.matters[rows]))]
    return rows[np.unique(states[rows][:, places], axis=0, return_index=True)[1]]


def _edges(values: Array) -> Array:
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate(([values[0] - 0.5], middles, [values[-1] + 0.5]))
