"""`solve` and `frontier` for a model."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.exact.corners import ROUNDING, Corner, Corners, Frontier, trace_frontier
from aoi_gym.problems.model.exact import budget as budgets
from aoi_gym.problems.model.exact.caps import CapSearch, Settled, checked_tolerance
from aoi_gym.problems.model.exact.following import mean_usage
from aoi_gym.problems.model.exact.iteration import ModelOptimum, optimum_at
from aoi_gym.problems.model.exact.quantities import Quantity, cost_of, usage_of
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.structure import Structure
from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.model import Model, require_usage
from aoi_gym.problems.model.policies import StateTable
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.values import HasValues

MOST_POINTS = 10_000


@dataclass(frozen=True)
class ModelSolution(HasValues):
    """The optimum of a `Model`, from its start.

    Attributes:
        link: The model, with its price if it was given one.
        average_cost: That of `policy`.
        bounds: On the optimum. Unless `is_proven`, they are an estimate: they hold at the caps, and
            are widened by what the caps seem to change.
        policy: A `StateTable`. Within a budget it may randomise.
        usage: The policy's long-run mean.
        means: The long-run mean of each field, by its name.
        caps: Of each unbounded field, by its name.
        states: How many there are within the caps.
        budget: As it was asked for, or None.
        shadow_price: The further price that the budget acts like.
    """

    link: Model
    average_cost: float
    bounds: tuple[float, float]
    policy: StateTable
    usage: float
    means: dict[str, float]
    caps: dict[str, int]
    states: int
    budget: float | None
    shadow_price: float
    _found: "Solved" = field(repr=False, compare=False)

    @property
    def is_proven(self) -> bool:
        """Whether `bounds` are certain, because no policy can reach a cap."""
        tables = self._found.chain.tables
        return not any(tables.at_cap(place).any() for place in tables.caps)

    @cached_property
    def structure(self) -> Structure:
        """The rule in words, its thresholds, and the fields in which it is monotone."""
        found = self._found
        return Structure(found.space.slot, found.chain, found.optimum.is_best)

    @property
    def _space(self) -> StateSpace:
        return self._found.space

    def _valued_policy(self) -> StateTable | None:
        return self.policy if self.shadow_price else None


@dataclass(frozen=True)
class Solved:
    """The optimum at given caps."""

    space: StateSpace
    chain: ModelChain
    optimum: ModelOptimum
    price: float
    bounds: tuple[float, float]

    @cached_property
    def policy(self) -> StateTable:
        tables, fields = self.chain.tables, self.space.slot.fields
        caps = {fields[place]: cap for place, cap in tables.caps.items()}
        return StateTable(self.space.model, tables.states, self.chain.chances, caps)

    def ask(self, states: Any) -> Array:
        return self.policy.action_probabilities(states)

    @property
    def uncertainty(self) -> float:
        return self.bounds[1] - self.bounds[0]


def solve(
    space: StateSpace, tolerance: float, budget: float | None = None, caps: Caps | None = None
) -> ModelSolution:
    """See `aoi_gym.solve`. `caps` are those to begin with."""
    tolerance = checked_tolerance(tolerance)
    if budget is None:
        settled = _settled_optimum(space, [cost_of(space)], (1, 0), tolerance, caps)
        usage = mean_usage(space, settled.found, tolerance)
    else:
        budget = _checked_usage("budget", budget, space.model)
        settled = _settled_within(space, budget, tolerance)
        usage = settled.means[1].cost
    found, chain, (cost, error) = settled.found, settled.found.chain, settled.means[0]
    past_caps = cost - chain.average_cost
    low, high = min(found.bounds[0] + past_caps, cost), max(found.bounds[1] + past_caps, cost)
    _warn_of_clocks(space, settled)
    if high - low > max(tolerance, 1e-6) * chain.scale + 1e-10:
        cause = "the costs differ so much in size that rounding hides the rest"
        if found.price:
            cause = "within a budget, the optimum can need a policy with memory"
        warnings.warn(
            f"the best policy that was found costs {cost:.7g}, and the optimum may be as low as "
            f"{low:.7g}: {cause}",
            AccuracyWarning,
            stacklevel=4,
        )
    return ModelSolution(
        link=space.model,
        average_cost=cost,
        bounds=(low - error, high + error),
        policy=found.policy,
        usage=usage,
        means=field_means(space, chain, settled.endless),
        caps=found.policy.caps,
        states=len(chain.chances),
        budget=budget,
        shadow_price=found.price,
        _found=found,
    )


def field_means(space: StateSpace, chain: ModelChain, endless: list[int]) -> dict[str, float]:
    means = (chain.shares @ chain.tables.states).tolist()
    for place in endless:
        held = chain.tables.states[chain.held_at_cap(place), place]
        means[place] = sum(math.inf * sign for sign in set(np.sign(held).tolist()))
    return dict(zip(space.slot.fields, means, strict=True))


def _warn_of_clocks(space: StateSpace, settled: Settled[Solved]) -> None:
    tables = settled.found.chain.tables
    for place in settled.endless:
        rows, targets = tables.moves.nonzero()
        sizes = np.abs(tables.states[:, place])
        if (sizes[targets] >= sizes[rows // space.action_count]).all():
            warnings.warn(
                f"in {space.slot.name}, {space.slot.fields[place]} only grows. It made no "
                "difference at the large values that were tried, and the optimum assumes that it "
                "never does; take it out of the state, or keep it modulo its period",
                AccuracyWarning,
                stacklevel=5,
            )


def _settled_optimum(
    space: StateSpace,
    quantities: list[Quantity],
    weights: tuple[float, float],
    tolerance: float,
    caps: Caps | None = None,
) -> Settled[Solved]:
    """Of the sum of the cost and the usage, by these `weights`."""

    def attempt(caps: Caps) -> Solved:
        tables = space.tables(caps)
        precision = max(tolerance / 100, budgets.PRECISION)
        best = optimum_at(tables, precision, weights[0] * tables.costs + weights[1] * tables.usage)
        return Solved(space, best.chain, best, price=weights[1], bounds=best.bounds)

    return CapSearch(space, attempt, quantities, tolerance, optimises=True).settle(caps)


def _settled_within(space: StateSpace, budget: float, tolerance: float) -> Settled[Solved]:
    price = 0.0

    def attempt(caps: Caps) -> Solved:
        nonlocal price
        found = budgets.within_budget(space.tables(caps), budget, price)
        price = found.price
        return Solved(space, *found)

    quantities = [cost_of(space), usage_of(space)]
    search = CapSearch(space, attempt, quantities, tolerance, optimises=True)
    try:
        settled = search.settle()
    except budgets.OverBudget:  # perhaps only at those caps
        settled = search.settle(_caps_that_keep(space, budget, tolerance))
    if (usage := settled.means[1].cost) > budget * (1 + 1e-8):
        _caps_that_keep(space, budget, tolerance)
        warnings.warn(
            f"the rule keeps to the budget {budget:g} within its caps, but its usage grows so "
            f"fast past them that it has {usage:.7g}; limit the usage with min",
            AccuracyWarning,
            stacklevel=5,
        )
    return settled


def _caps_that_keep(space: StateSpace, budget: float, tolerance: float) -> Caps:
    """Those at which the least usage has settled. It raises if that is over the budget."""
    frugal = _settled_optimum(space, [usage_of(space)], (0, 1), tolerance)
    if (least := frugal.means[0].cost) > budget * ROUNDING:
        raise ValueError(
            f"no policy keeps within the budget {budget:g}: the least usage is {least:.6g}; "
            "raise the budget"
        ) from None
    return frugal.found.chain.tables.caps


def _checked_usage(name: str, value: float, model: Model) -> float:
    require_usage(model, name)
    if not 0 < (usage := real_number(name, value)) < math.inf:
        raise ValueError(f"{name} must be above 0, got {value}; give a mean usage, such as 0.4")
    return usage


class _SettledCorners(Corners):
    """Each begins at the caps that the last one needed."""

    def __init__(self, space: StateSpace, tolerance: float) -> None:
        self._space, self._tolerance = space, tolerance
        self._caps: Caps | None = None

    def at(self, price: float) -> Corner:
        space = self._space
        quantities = [cost_of(space), usage_of(space)]
        settled = _settled_optimum(space, quantities, (1, price), self._tolerance, self._caps)
        self._caps, (cost, usage) = settled.enough_caps, settled.means
        return Corner(usage.cost, cost.cost, price, None)

    def least_usage(self) -> float:
        return budgets.least_usage(self._space.tables(self._caps or {}))


def frontier(space: StateSpace, least: float | None, points: int, tolerance: float) -> Frontier:
    """See `aoi_gym.frontier`."""
    require_usage(space.model, "a frontier")
    if (points := whole_number("points", points, least=2)) > MOST_POINTS:
        raise LimitError(
            f"on a model, points may be at most {MOST_POINTS:,}, got {points:,}; each is a solve, "
            "so begin with the default of 64, and see its error_bound"
        )
    if least is not None:
        least = _checked_usage("least_airtime", least, space.model)
    corners = _SettledCorners(space, tolerance)
    free = corners.at(0.0)
    least = max(least or free.airtime / 10, corners.least_usage() * (1 + 1e-9))
    return trace_frontier(space.model, corners, corners.down_to(least), points)
