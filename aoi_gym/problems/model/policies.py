"""Our policies for a model: a table of states, and a constant action."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.base import PolicyLike, trusted
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning
from aoi_gym.support.row_index import ABSENT, RowIndex

NO_LIMIT = 2**62
_BOUNDED_WEIGHT = 1e6  # the nearest state agrees in its bounded fields, if any does


class NearestRows:
    """Finds states in a table. One past a limit counts as at it, and any other as the nearest."""

    def __init__(self, states: Array, limits: Array) -> None:
        self._states, self._limits = states, limits
        self._weights = np.where(limits < NO_LIMIT, 1.0, _BOUNDED_WEIGHT)

    @classmethod
    def at_caps(cls, states: Array, caps: Mapping[int, int]) -> "NearestRows":
        return cls(
            states, np.array([caps.get(field, NO_LIMIT) for field in range(states.shape[1])])
        )

    def of(self, states: Array) -> Array:
        inside = np.minimum(np.maximum(states, -self._limits), self._limits)
        rows = self._index.find(whole := inside.astype(np.int64))
        is_missing = rows == ABSENT
        if inside.dtype.kind == "f":
            is_missing |= (whole != inside).any(axis=1)
        if is_missing.any():
            rows[is_missing] = self._tree.query(inside[is_missing] * self._weights, p=1)[1]
        return rows

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex.of(self._states)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._states * self._weights, balanced_tree=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return NearestRows, (self._states, self._limits)


class _Rule(ABC):
    @abstractmethod
    def action_probabilities(self, observations: Any) -> Array:
        """[observation, action]."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Actions for one observation or a batch. A randomised rule always draws its action."""
        observed = np.asarray(observation)
        if observed.dtype == np.float32 and (np.abs(observed) >= AGE_LIMIT).any():
            warnings.warn(
                f"the observation {observed} is cut at 2**24, so this rule may not get the cost "
                "that was stated; call it with env.unwrapped.state, or count in larger units",
                AccuracyWarning,
                stacklevel=2,
            )
        chances = self.action_probabilities(observed.reshape(-1, observed.shape[-1]))
        return drawn_actions(chances, self._rng).reshape(observed.shape[:-1]), None

    def __call__(self, state: Any) -> int:
        """The action in one state."""
        return int(self.predict(state)[0])

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()


class ConstantAction(_Rule):
    def __init__(self, action: int, count: int) -> None:
        self._chances = np.eye(count)[action]

    @trusted
    def action_probabilities(self, observations: Any) -> Array:
        return np.tile(self._chances, (len(observations), 1))


class StateTable(_Rule):
    """What `solve` gives for a `Model`. Call it with a state, or `predict` with observations.

    Past a cap it acts as at the cap. In any other state that it lacks, it acts as in the nearest.

    Attributes:
        link: The model that it is for.
        states: [state, field].
        chances: [state, action].
        caps: By the name of each unbounded field.
    """

    def __init__(self, link: Model, states: Array, chances: Array, caps: dict[str, int]) -> None:
        self.link, self.states, self.chances, self.caps = link, states, chances, caps
        self._fields = Slot(link).fields

    @trusted
    def action_probabilities(self, observations: Any) -> Array:
        return self.chances[self.rows_of(observations)]

    def rows_of(self, observations: Any) -> Array:
        """For each observation, the row of `states` that stands for it."""
        observed = np.asarray(observations, float)
        if observed.shape[1:] != (len(self._fields),) or not np.isfinite(observed).all():
            raise ValueError(
                f"an observation is {self._fields} as finite numbers; got shape {observed.shape}"
            )
        return self._rows.of(observed)

    @cached_property
    def _rows(self) -> "NearestRows":
        return NearestRows.at_caps(
            self.states, {self._fields.index(n): self.caps[n] for n in self.caps}
        )

    def __repr__(self) -> str:
        return f"<StateTable of {len(self.states):,} states on {self.link}>"


def baselines_of(model: Model) -> dict[str, PolicyLike]:
    given, actions = model.baselines, Slot(model).actions
    if given is None:
        return {
            f"always_{name}": ConstantAction(index, len(actions))
            for index, name in enumerate(actions)
        }
    if not hasattr(given, "items") or not given or "optimal" in given:
        raise ValueError(
            f"{type(model).__name__}.baselines must be {{name: policy}}, with at least one and "
            f"none named optimal; got {given!r}"
        )
    return dict(given)
