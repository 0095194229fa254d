"""A model's Whittle index, and who acts when in a fleet."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoi_gym.envs.rendering import style
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.fleet.asking import fleet_asker
from aoi_gym.problems.fleet.batch import FleetBatch
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.fleet.whittle import WhittleIndices
from aoi_gym.problems.model.slot import Slot

_MOST_LINES, _MOST_MEMBERS, _SLOTS = 8, 60, 60


def whittle_index(found: WhittleIndices, x: str | None = None, ax: Axes | None = None) -> Axes:
    """The index against one field, with a line for each of the first values of the others.

    Args:
        found: What `whittle` returned.
        x: The field; by default the first unbounded one.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.

    Raises:
        ValueError: The field is unknown.
    """
    slot = Slot(found.model)
    place = (*slot.unbounded, 0)[0] if x is None else slot.place_of(x)
    others, lines = np.unique(np.delete(found.states, place, axis=1), axis=0, return_inverse=True)
    names = [name for name in slot.fields if name != slot.fields[place]]
    labels = [", ".join(map("{} {}".format, names, values)) for values in others[:_MOST_LINES]]
    ax = style.styled(ax, style.label(slot.fields[place]), "Whittle index")
    for line, (label, look) in enumerate(style.line_styles(labels).items()):
        rows = lines.ravel() == line
        indices = np.ma.masked_invalid(found.indices[rows])
        ax.plot(found.states[rows, place], indices, label=style.label(label), **look)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if names:
        more = f"the first {_MOST_LINES} of {len(others)}" if len(others) > _MOST_LINES else None
        ax.legend(title=more, fontsize="small")
    ax.set_title("Indexable" if found.indexable else "Not indexable", fontsize="medium")
    return ax


def turns(policy: PolicyLike, fleet: Fleet, name: str, ax: Axes) -> Axes:
    """Each member's first field as a shade, with a dot where it acts."""
    asker, batch, rng = fleet_asker(policy, fleet), FleetBatch(fleet, 1), np.random.default_rng(0)
    batch.seed(0, rng)
    shown = np.unique(np.linspace(0, len(fleet) - 1, _MOST_MEMBERS).round().astype(int))
    values, acts = np.zeros((2, _SLOTS, len(shown)))
    for slot in range(_SLOTS):
        values[slot] = batch.states[0, shown, 0]
        acts[slot] = batch.step(asker.drawn(batch.states, rng), batch.all)[1]["actions"][0, shown]
    ax = style.styled(ax, "time (slots)", "member", grid=False)
    shades = ax.imshow(values.T, cmap="Oranges", aspect="auto", origin="lower")
    ax.plot(*np.nonzero(acts), "o", color=style.BLACK, markersize=3)
    ticks = np.arange(0, len(shown), len(shown) // 10 + 1)
    ax.set_yticks(ticks, shown[ticks])
    ax.figure.colorbar(shades, ax=ax, label=style.label(Slot(fleet.members[0]).fields[0]))
    ax.set_title(f"Who acts when, under {style.label(name)}", fontsize="medium")
    return ax
