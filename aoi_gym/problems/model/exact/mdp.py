"""`to_mdp` for a model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of, whole_number


@dataclass(frozen=True)
class ModelMDP:
    """A `Model` as explicit matrices. Each unbounded field stops growing at its cap.

    Attributes:
        states: One row a state, with the `columns`.
        costs, usage: [state, action].
        transitions: A sparse [state, next state] matrix for each of the `actions`.
        initial: 1 for the start, and else 0.
        caps: Of each unbounded field, by its name.
    """

    states: Array
    costs: Array
    usage: Array
    transitions: tuple[csr_array, ...]
    initial: Array
    columns: tuple[str, ...]
    actions: tuple[str, ...]
    caps: dict[str, int]


def to_mdp(space: StateSpace, caps: int | Mapping[str, int]) -> ModelMDP:
    slot, count = space.slot, space.action_count
    names = [slot.fields[place] for place in slot.unbounded]
    given = dict(caps) if isinstance(caps, Mapping) else dict.fromkeys(names, caps)
    for name in given:
        one_of("unbounded field", name, names)
    by_place = {
        place: whole_number(f"the cap of {name}", given.get(name), max(abs(slot.start[place]), 1))
        for place, name in zip(slot.unbounded, names, strict=True)
    }
    tables = space.tables(by_place)
    return ModelMDP(
        states=tables.states,
        costs=tables.costs,
        usage=tables.usage,
        transitions=tuple(tables.moves[action::count] for action in range(count)),
        initial=1.0 * (np.arange(len(tables.states)) == tables.start),
        columns=slot.fields,
        actions=slot.actions,
        caps=dict(zip(names, by_place.values(), strict=True)),
    )
