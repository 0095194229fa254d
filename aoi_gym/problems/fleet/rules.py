"""Policies that give each member a score, and let those with the highest act."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.policies.base import trusted
from aoi_gym.problems.fleet.fleet import Fleet, require_fleet
from aoi_gym.problems.fleet.pivoting import indices_at
from aoi_gym.problems.fleet.relaxation import Relaxation
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.policies import NO_LIMIT, NearestRows
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.row_index import RowIndex

Scorer = Callable[[Array], Array]  # from [state, field] to [state]: its score and its action

RESTS = -np.inf  # the score of a member that is not to act, even if a channel is free
MOST_INDEXED_STATES = 5000
_MARGIN = 1.5  # of the caps: nearer to them an index is bent
_NO_GAIN = 1e-9
_MOST_REMEMBERED = 2_000_000


class RankedRule:
    """It has Stable-Baselines3's `predict`, for one observation or a batch. The first wins a tie.

    Attributes:
        link: The fleet.
        group_of: By member: the place of its scorer.
    """

    _scores: Array

    def __init__(self, fleet: Fleet, scorers: Sequence[Scorer], group_of: Sequence[int]) -> None:
        self.link, self._scorers, self.group_of = fleet, scorers, np.array(group_of)
        self._shape = (len(fleet), len(Slot(fleet.members[0]).fields))
        self._rng = np.random.default_rng(0)
        self._forget()

    def by_state(self, states: Array) -> Array:
        """[state]: the score and the action. A state's first column is its group."""
        if self._index.count > _MOST_REMEMBERED:
            self._forget()
        if len(new := np.unique(states[self._index.find(states) < 0], axis=0)):
            firsts = np.flatnonzero(np.diff(new[:, 0])) + 1
            scores = [self._scorers[part[0, 0]](part[:, 1:]) for part in np.split(new, firsts)]
            numbers = self._index.add(new)
            self._scores = with_room(self._scores, self._index.count)
            self._scores[numbers] = np.concatenate(scores)
        return self._scores[self._index.find(states)]

    def by_slot(self, slots: Array, rng: np.random.Generator) -> Array | None:
        """[slot, member]: what is added to the scores in those slots, if anything."""
        return None

    @trusted
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        given = np.asarray(observation)
        if given.ndim not in (2, 3) or given.shape[-2:] != self._shape:
            raise ValueError(f"need observations of shape {self._shape}, got shape {given.shape}")
        seen = given.reshape(-1, *self._shape).astype(np.int64)
        slots = np.zeros(len(seen), np.int64) if state is None else np.ravel(state[0])
        if episode_start is not None:
            slots = np.where(np.ravel(episode_start), 0, slots)
        actions = self.actions(seen, self.by_slot(slots, self._rng)).reshape(given.shape[:-1])
        return actions, (slots + 1,) if getattr(self, "has_memory", False) else None

    def actions(self, states: Array, added: Array | None) -> Array:
        """For [copy, member, field]."""
        groups = np.broadcast_to(self.group_of[:, None], (*states.shape[:2], 1))
        rows = np.concatenate((groups, states), axis=2).reshape(-1, 1 + states.shape[2])
        scores, actions = self.by_state(rows).T.reshape(2, *states.shape[:2])
        return best_few(scores if added is None else scores + added, actions, self.link.channels)

    def _forget(self) -> None:
        self._index, self._scores = RowIndex(1 + self._shape[1]), np.zeros((0, 2))


def best_few(scores: Array, actions: Array, channels: int) -> Array:
    """[copy, member]: the `actions` of those with the highest scores, and 0 for the others."""
    best, acts = (
        np.argsort(-scores, axis=1, kind="stable")[:, :channels],
        np.zeros(scores.shape, bool),
    )
    np.put_along_axis(acts, best, True, axis=1)
    return np.where(acts & (scores > RESTS), actions, 0).astype(np.int64)


class ScoreTable:
    """Past its `limits` a state scores as at them, and the more so the further it is."""

    def __init__(self, states: Array, scores: Array, limits: Array) -> None:
        self.states, self.scores, self.limits = states, scores, limits
        self._rows = NearestRows(states, limits)

    @classmethod
    def of(cls, tables: ModelTables, limits: Caps, gains: Array, actions: Array) -> "ScoreTable":
        by_field = np.array(
            [limits.get(field, NO_LIMIT) for field in range(tables.states.shape[1])]
        )
        kept, usual_cost = (
            (np.abs(tables.states) <= by_field).all(axis=1),
            np.abs(tables.costs).mean(),
        )
        scores = np.where(gains > _NO_GAIN * usual_cost, gains.clip(max=1e300), RESTS)
        return cls(tables.states[kept], np.column_stack((scores, actions))[kept], by_field)

    def __call__(self, states: Array) -> Array:
        scores = self.scores[self._rows.of(states)]
        scores[:, 0] *= (np.abs(states) / self.limits).max(axis=1).clip(1)
        return scores


@dataclass
class _Weighted:
    scorer: Scorer
    weight: float

    def __call__(self, states: Array) -> Array:
        return self.scorer(states) * (self.weight, 1)


class FleetIndexPolicy(RankedRule):
    """Serves the highest Whittle indices. See `agents.IndexPolicy`."""

    def __init__(self, fleet: Fleet, relaxation: Relaxation | None = None) -> None:
        relaxed = relaxation or Relaxation(require_fleet(fleet))
        limits: dict[Any, Caps] = {}  # one table serves a model at all its weights
        for group, (alone, _) in enumerate(relaxed.groups):
            known, caps = limits.get(alone, {}), relaxed.corner(group).caps
            limits[alone] = {field: max(cap, known.get(field, 0)) for field, cap in caps.items()}
        wider = {
            alone: alone.tables({field: int(_MARGIN * cap) for field, cap in caps.items()})
            for alone, caps in limits.items()
        }
        if max(len(tables.states) for tables in wider.values()) <= MOST_INDEXED_STATES:
            by_model = {
                alone: ScoreTable.of(tables, limits[alone], *indices_at(tables)[:2])
                for alone, tables in wider.items()
            }
            scorers = [_Weighted(by_model[alone], weight) for alone, weight in relaxed.groups]
        else:
            scorers = []
            for alone, weight in relaxed.groups:
                price = relaxed.best.price / weight
                values = alone.optimum(wider[alone].caps, price).action_values.clip(max=1e290)
                gains = values[:, 0] - values[:, 1:].min(axis=1) + price
                best = 1 + values[:, 1:].argmin(axis=1)
                table = ScoreTable.of(wider[alone], limits[alone], gains, best)
                scorers.append(_Weighted(table, weight))
        super().__init__(fleet, scorers, relaxed.group_of)


@dataclass
class _CostOfResting:
    slot: Slot

    def __call__(self, states: Array) -> Array:
        slot, rows = self.slot, map(self.slot.state_type._make, states.tolist())
        return np.array([(slot.cost_and_usage(state, 0)[0], 1) for state in rows])


def _all_alike(states: Array) -> Array:
    return np.tile((0.0, 1.0), (len(states), 1))


class GreatestCostFirst(RankedRule):
    """In a `Fleet`, those whose weighted cost is the greatest take action 1.

    Args:
        fleet: The problem.

    Raises:
        TypeError: It is no `Fleet`.
    """

    def __init__(self, fleet: Fleet) -> None:
        groups, group_of = require_fleet(fleet).groups()
        scorers = [_Weighted(_CostOfResting(Slot(model)), weight) for model, weight in groups]
        super().__init__(fleet, scorers, group_of)


class _BlindRule(RankedRule):
    def __init__(self, fleet: Fleet) -> None:
        groups, group_of = require_fleet(fleet).groups()
        super().__init__(fleet, [_all_alike] * len(groups), group_of)


class InTurn(_BlindRule):
    """Round robin: the next members in their order take action 1."""

    has_memory = True

    def by_slot(self, slots: Array, rng: np.random.Generator) -> Array:
        count, channels = len(self.link), self.link.channels
        return -1.0 * ((np.arange(count) - slots[:, None] * channels) % count)


class AtRandom(_BlindRule):
    """Any members take action 1, each choice being as likely."""

    def by_slot(self, slots: Array, rng: np.random.Generator) -> Array:
        return rng.random((len(slots), len(self.link)))
