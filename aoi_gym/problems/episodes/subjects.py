"""`Subject`: the little in which a link and a model differ here."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.link import Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.fixed import AlwaysSkip, AlwaysSwitch
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.switch_asker import link_asker, warn_if_trained_elsewhere
from aoi_gym.problems.episodes.link_model import LinkModel
from aoi_gym.problems.episodes.policies import LinkTable, padded
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.exact.caps import first_caps
from aoi_gym.problems.model.exact.following import Remembered
from aoi_gym.problems.model.exact.space import Ask, StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.policies import StateTable, baselines_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

_MOST_LINK_CELLS = 50_000  # states at one age


class Subject:
    def __init__(self, problem: Any, space: StateSpace | None = None) -> None:
        self.problem, self.space = problem, space or StateSpace(problem)

    @property
    def first_caps(self) -> Caps:
        return first_caps(self.space)

    @cached_property
    def baselines(self) -> Mapping[str, PolicyLike]:
        return baselines_of(self.problem)

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem, "space": self.space}

    def initial(self, tables: ModelTables) -> Array:
        """The chance of each state after a reset."""
        return 1.0 * (np.arange(len(tables.states)) == tables.start)

    def ask(self, policy: PolicyLike, deterministic: bool = True) -> Ask:
        if isinstance(policy, Remembered):
            return policy
        asker, slot = model_asker(policy, self.problem, deterministic), self.space.slot
        return Remembered(asker.in_any_order, len(slot.fields), len(slot.actions))

    def table(self, tables: ModelTables, chances: Array) -> StateTable:
        caps = {self.space.slot.fields[place]: cap for place, cap in tables.caps.items()}
        return StateTable(self.space.model, tables.states, chances, caps)

    def as_policy(self, table: StateTable) -> PolicyLike:
        return table

    def states_of(self, observations: Array) -> Array:
        """Of [observation, number], which are whole."""
        return observations


class LinkSubject(Subject):
    def __init__(self, problem: Link) -> None:
        self._layout = Layout.of(problem)
        if (cells := self._layout.cell_count) > _MOST_LINK_CELLS:
            raise LimitError(
                f"{problem} has {cells:,} states at each age, and episodes, discounts and values "
                f"take at most {_MOST_LINK_CELLS:,}; use fewer sizes or longer slots"
            )
        super().__init__(problem, StateSpace(LinkModel(problem)))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_layout": self._layout}

    @property
    def first_caps(self) -> Caps:
        return {0: 4 * self.problem.max_size + 8}

    @cached_property
    def baselines(self) -> Mapping[str, PolicyLike]:
        return {"always_skip": AlwaysSkip(), "always_switch": AlwaysSwitch()}

    def initial(self, tables: ModelTables) -> Array:
        return tables.moves[[tables.start * 2]].toarray()[0]

    def ask(self, policy: PolicyLike, deterministic: bool = True) -> Ask:
        warn_if_trained_elsewhere(policy, self.problem)
        asker = link_asker(policy, deterministic, in_order=False)

        def chances(states: Array) -> Array:
            return asker.in_any_order(np.maximum(states[:, :4], 0))

        return Remembered(chances, len(self.space.slot.fields), 2)

    def as_policy(self, table: StateTable) -> PolicyLike:
        return LinkTable(self.problem, table)

    def states_of(self, observations: Array) -> Array:
        """It also takes the rows of `to_mdp`, which hold what an observation does not."""
        link, fields = self.problem, self.space.slot.fields
        hidden = ["waited"] * (link.gaps is not None) + ["held", "held_size"] * link.buffer
        if observations.shape[1] not in (4, 4 + len(hidden)):
            raise ValueError(f"an observation is {fields[:4]}; got shape {observations.shape}")
        states = padded(observations[:, :4], len(fields))
        self._require_possible(states[:, :4])
        if observations.shape[1] > 4:
            states[:, [fields.index(name) for name in hidden]] = observations[:, 4:]
        elif hidden and (is_open := states[:, 3] == 0).any():
            raise ValueError(
                f"on {link} the observation {states[is_open][0, :4].tolist()} does not fix the "
                f"state, as it lacks {' and '.join(hidden)}; give observations with an arrival, "
                "or add those columns as in to_mdp"
            )
        return states

    def _require_possible(self, observations: Array) -> None:
        layout = self._layout
        is_possible = (observations[:, 0] > 0) & np.isin(observations[:, 3], [0, *layout.arrivals])
        pairs, places = np.unique(observations[:, 1:3], axis=0, return_inverse=True)
        is_shown = [remaining >= 0 and layout.shows(remaining, size) for remaining, size in pairs]
        is_possible &= np.array(is_shown, bool)[places.ravel()]
        if not is_possible.all():
            raise ValueError(
                f"{self.problem} never shows {observations[~is_possible][0].tolist()}; give bare "
                "observations: (age, remaining, size, arrival)"
            )


def subject_of(problem: Any) -> Subject:
    if isinstance(problem, Link):
        return LinkSubject(problem)
    if isinstance(problem, Model):
        return Subject(problem)
    raise TypeError(
        f"slots, discount and values are for an aoi_gym.Link or a Model, and not for {problem}; "
        "leave them out, or write that problem as a Model"
    )
