"""How the learner acts on a plan: by its best rule, or exploring where that costs least."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import brentq

from agents.learner import ObservationRule
from agents.rules.experience import Experience
from agents.rules.planning import Plan
from aoi_gym.policies.base import trusted
from aoi_gym.problems.model.policies import NearestRows
from aoi_gym.support.arrays import Array

_ASTRAY = 0.2  # the chance of a random action, where the plan should never have led
_NEAR_TIE = 0.03  # in untried slots
_TRIES, _SITUATIONS = 2, 70


class PlannedRule(ObservationRule):
    """`chances` is [state of the plan, action]. In any other state it acts as in the nearest."""

    query_cost = 4

    def __init__(self, plan: Plan, chances: Array, model: Any = None) -> None:
        self._plan, self.chances, self.learned_model = plan, chances, model
        self._rows = NearestRows(plan.states, plan.limits)

    @trusted
    def action_probabilities(self, observations: Array) -> Array:
        plan, seen = self._plan, np.asarray(observations).astype(np.int64)
        chances = self.chances[self._rows.of(seen)]
        if (is_past := np.abs(seen) > plan.reaches).any():
            astray = is_past.any(axis=1)
            chances[astray] += _ASTRAY * (1 / chances.shape[1] - chances[astray])
        return chances


def best_chances(plan: Plan) -> Array:
    """Actions that the rules cannot tell apart are equally likely, since one may yet be needed."""
    is_best = plan.losses == plan.losses.min(axis=1, keepdims=True)
    return is_best / is_best.sum(axis=1, keepdims=True)


def exploring_chances(plan: Plan, allowance: float) -> Array:
    """Each action's chance falls with what it seems to lose, so near ties are tried most.

    That is inverse gap weighting (Abe and Long, 1999; Foster and Rakhlin, 2020). It is scaled to
    lose the `allowance` in a slot, in spreads of the cost.
    """
    usual = np.flatnonzero(plan.shares > 1e-3 / len(plan.shares))
    shares, losses = plan.shares[usual].astype(float), plan.losses[usual].astype(float)
    finite = np.where(losses < 1e29, losses, 0.0)
    wanted = allowance * plan.spread[0] + 1e-300

    def excess(log_scale: float) -> float:
        return shares @ (_by_gap(losses, np.exp(log_scale)) * finite).sum(axis=1) - wanted

    low, high = np.log(wanted) - 10, np.log(wanted) + 25
    log_scale = brentq(excess, low, high, xtol=0.05) if excess(low) < 0 < excess(high) else high
    return _by_gap(plan.losses.astype(float), np.exp(log_scale))


def scouting_chances(plan: Plan) -> Array:
    """Near ties are shared, so that among untried states it tries every action."""
    return _by_gap(plan.losses.astype(float), _NEAR_TIE)


def _by_gap(losses: Array, scale: float) -> Array:
    weights = scale / (scale + losses)
    return weights / weights.sum(axis=1, keepdims=True)


def with_untried_actions(chances: Array, plan: Plan, experience: Experience) -> Array:
    """Rules can be sure and wrong about an action where it was never taken, and go on avoiding it.

    So each is tried about twice at each value of each field, and at each pair of their low values.
    """
    known, counts, masks = experience.known, experience.sums[:, 0], experience.masks
    has_choice, fields = masks.sum(axis=1) > 1, experience.field_count
    seen, taken = known[:fields, has_choice], known[fields, has_choice]
    counts, masks = counts[has_choice], masks[has_choice]
    lowest, extra = known[:fields].min(axis=1), np.zeros(chances.shape)
    pairs = zip(_situations(seen, lowest), _situations(plan.states.T, lowest), strict=True)
    for met, planned in pairs:
        tries, offers = np.zeros((2, _SITUATIONS, chances.shape[1]))
        np.add.at(tries, (met, taken), counts)
        np.add.at(offers, met, counts[:, None] * masks)
        wanted = np.where((tries < _TRIES) & (offers > 0), (_TRIES - tries) / (offers + 1), 0.0)
        if wanted.any():
            extra = np.maximum(extra, wanted[planned])
    raised = chances + extra * (plan.losses < np.inf)
    return raised / raised.sum(axis=1, keepdims=True)


def _situations(states: Array, lowest: Array) -> Iterator[Array]:
    """For [field, state]: several ways to number them, each below _SITUATIONS."""
    heights = (states - lowest[:, None]).clip(0)
    for height in heights:  # high values count as one until they have doubled
        yield np.where(height < 8, height, 5 + np.log2(height.clip(1)).astype(int))
    for one, other in combinations(heights.clip(max=2), 2):
        yield 3 * one + other
