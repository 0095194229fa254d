"""Our policies for a model: a table of states, and a constant action."""

import warnings
from abc import ABC, abstractmethod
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

_BOUNDED_WEIGHT = 1e6  # the nearest state agrees in its bounded fields, if any does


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
        self._limits = np.array([caps.get(field, np.inf) for field in self._fields])
        self._weights = np.where(self._limits < np.inf, 1.0, _BOUNDED_WEIGHT)

    @trusted
    def action_probabilities(self, observations: Any) -> Array:
        return self.chances[self.rows_of(observations)]

    def rows_of(self, observations: Any) -> Array:
        """For each observation, the row of `states` that stands for it."""
        observed = np.asarray(observations, float)
        if observed.shape[1:] != self._limits.shape or not np.isfinite(observed).all():
            raise ValueError(
                f"an observation is {self._fields} as finite numbers; got shape {observed.shape}"
            )
        inside = np.clip(observed, -self._limits, self._limits)
        whole = inside.astype(np.int64)
        rows = self._index.find(whole)
        if (is_missing := (rows == ABSENT) | (whole != inside).any(axis=1)).any():
            rows[is_missing] = self._tree.query(inside[is_missing] * self._weights, p=1)[1]
        return rows

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex.of(self.states)

    def __getstate__(self) -> dict[str, Any]:
        return {name: held for name, held in vars(self).items() if name not in ("_index", "_tree")}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.states * self._weights, balanced_tree=False)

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
