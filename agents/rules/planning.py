"""A learned model's best actions, by the models' own solver, at caps that suit what was seen."""

import math
from typing import NamedTuple

import numpy as np

from agents.rules.compiled import CompiledSlots
from agents.rules.costs import places_in
from agents.rules.experience import Experience
from agents.rules.fitting import Rules
from agents.rules.model import LearnedModel
from aoi_gym import ConvergenceError, LimitError, ModelError
from aoi_gym.problems.fleet.pivoting import indices_at
from aoi_gym.problems.fleet.rules import MOST_INDEXED_STATES, ScoreTable
from aoi_gym.problems.model.exact.iteration import ModelOptimum, optimum_at
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps
from aoi_gym.problems.model.policies import NO_LIMIT
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array
from aoi_gym.support.row_index import ABSENT, RowIndex

_TOLERANCE = 1e-6
_TRUSTED = 0.75  # of a cap. Nearer to it the rule is bent, since the cost stops growing there.
_RARE = 2e-3  # a share of the slots
_MOST_SEEDS = 20_000  # seen states that the search for states also starts from
_MOST_TRIES = 8
_MOVES_A_STATE = 16
_LARGEST = 1e30  # far from what was seen, a wrongly learned cost may be near the floats' end
_FURTHEST = 12  # times the greatest value seen: no cap rises past that


class Plan(NamedTuple):
    """
    Attributes:
        states: [state, field].
        losses: [state, action]: what each costs beyond the best. It is infinite if forbidden.
        shares: Of the slots that the best rule spends in each state.
        limits: By field: past this size the plan acts as at it.
        reaches: By field: past this size the rules must have misled it.
        spread: Of the costs under the best rule.
    """

    states: Array
    losses: Array
    shares: Array
    limits: Array
    reaches: Array
    spread: Array


def learned_optimum(
    model: LearnedModel, rules: Rules, experience: Experience, most_states: int
) -> ModelOptimum | None:
    """None if the rules cannot be solved."""
    space, seen = _space_of(model, rules, most_states), experience.known[: len(rules.start)]
    matters, best = rules.fields_that_matter(), None
    costly = places_in(rules.cost) & set(space.slot.unbounded)
    caps = {field: abs(rules.start[field]) for field in space.slot.unbounded}
    for field in matters & caps.keys():  # those that cost are raised below, as far as is needed
        usual = _usual_size(seen[field], experience, 0.9 if field in costly else 1 - _RARE)
        caps[field] = max(caps[field], int(usual / _TRUSTED) + 6)
    for _ in range(_MOST_TRIES):
        try:
            best = optimum_at(space.tables(caps, also_from=_seeds(seen, caps)), _TOLERANCE)
        except (LimitError, ModelError, ConvergenceError) as error:
            if best is not None or not caps or isinstance(error, ConvergenceError):
                break
            space, caps = _space_of(model, rules, most_states), _lowered(caps, rules)
            continue
        sizes, shares = np.abs(best.tables.states), best.chain.shares
        low = [
            field for field in costly if shares @ (sizes[:, field] > _TRUSTED * caps[field]) > _RARE
        ]
        low = [field for field in low if caps[field] < _FURTHEST * rules.highest[field]]
        room = (most_states / len(shares)) ** (1 / max(len(low), 1)) / 1.3
        if not low or room < 1.2:
            break
        caps = caps | {field: int(min(room, 2) * caps[field]) + 1 for field in low}
    return best


def scouting_plan(best: ModelOptimum, rules: Rules, experience: Experience) -> Plan | None:
    """One that heads for the states and actions that were never tried. It has `best`'s states.

    A reward may lie where random actions never lead. But where the cost has a slope in a field that
    can grow, as in an age, what is untried is mostly just dear. Then there is no such plan.
    """
    tables = best.tables
    if any(place in tables.caps for term in rules.cost for place in term.shape.places):
        return None
    known = experience.known
    rows = RowIndex.of(tables.states).find(known[: experience.field_count].T)
    is_untried = np.ones(tables.costs.shape, bool)
    is_untried[rows[rows != ABSENT], known[experience.field_count, rows != ABSENT]] = False
    if tables.allowed is not None:
        is_untried &= tables.allowed
    if not is_untried.any():
        return None
    try:
        return as_plan(optimum_at(tables, _TOLERANCE, 1.0 - is_untried), rules)
    except ConvergenceError:
        return None


def score_table(model: LearnedModel, rules: Rules, experience: Experience) -> ScoreTable | None:
    """Its Whittle indices, as a fleet's member. None if they cannot be found."""
    seen = experience.known[: len(rules.start)]
    caps = {
        field: int(2 * _usual_size(seen[field], experience, 1 - _RARE)) + 10
        for field in Slot(model).unbounded
    }
    for _ in range(_MOST_TRIES):
        try:
            tables = _space_of(model, rules, MOST_INDEXED_STATES).tables(caps, _seeds(seen, caps))
            limits = {field: math.ceil(_TRUSTED * cap) for field, cap in caps.items()}
            return ScoreTable.of(tables, limits, *indices_at(tables)[:2])
        except (LimitError, ModelError, ConvergenceError):
            caps = caps and _lowered(caps, rules)
    return None


def _space_of(model: LearnedModel, rules: Rules, most_states: int) -> StateSpace:
    space = StateSpace(model, CompiledSlots(rules, _MOVES_A_STATE * most_states))
    space.most_states = most_states
    return space


def _usual_size(values: Array, experience: Experience, share: float) -> float:
    counts = experience.sums[:, 0]
    return float(np.quantile(np.abs(values), share, weights=counts, method="inverted_cdf"))


def _lowered(caps: Caps, rules: Rules) -> Caps:
    factor = 0.5 ** (1 / len(caps))
    return {field: max(int(factor * cap), abs(rules.start[field])) for field, cap in caps.items()}


def _seeds(seen: Array, caps: Caps) -> Array:
    states = seen[:, :: seen.shape[1] // _MOST_SEEDS + 1].T.copy()
    for field, cap in caps.items():
        states[:, field] = states[:, field].clip(-cap, cap)
    return states


def as_plan(best: ModelOptimum, rules: Rules) -> Plan:
    tables, chain = best.tables, best.chain
    # Where the cost grows exponentially, even a few random actions far out can make it infinite.
    steep = [term.shape for term in rules.cost if term.shape.kind == "exp"]
    costly = places_in(rules.cost) - {shape.places[0] for shape in steep if shape.parameter > 0}
    limits, reaches = np.full((2, tables.states.shape[1]), NO_LIMIT)
    for field, cap in tables.caps.items():
        limits[field] = np.ceil(_TRUSTED * cap)
        reaches[field] = 2 * cap if field in costly else reaches[field]
    losses = np.where(best.is_best, 0.0, np.minimum(best.losses, _LARGEST))
    if tables.allowed is not None:
        losses[~tables.allowed] = np.inf
    kept = (np.abs(tables.states) <= limits).all(axis=1)
    deviations = np.minimum(np.abs(tables.costs - chain.average_cost), _LARGEST)
    spread = min(chain.mean(deviations**2) ** 0.5, chain.scale)
    return Plan(
        states=tables.states[kept].astype(np.min_scalar_type(-np.abs(tables.states).max() - 1)),
        losses=losses[kept].astype(np.float32),
        shares=chain.shares[kept].astype(np.float32),
        limits=limits,
        reaches=reaches,
        spread=np.array([spread]),
    )
