"""`solve` and `frontier` for a model."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from aoi_gym.custom.exact import budget as budgets
from aoi_gym.custom.exact.caps import Settled, checked_tolerance, settle
from aoi_gym.custom.exact.iteration import Optimum, optimum_at
from aoi_gym.custom.exact.space import StateSpace
from aoi_gym.custom.exact.structure import Structure
from aoi_gym.custom.exact.tables import Caps, Chain
from aoi_gym.custom.model import Model, require_usage
from aoi_gym.custom.policies import TablePolicy
from aoi_gym.custom.slot import State
from aoi_gym.exact.corners import Corner, Corners, Frontier, trace_frontier
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import AccuracyWarning


@dataclass(frozen=True)
class ModelSolution:
    """The optimum of a `Model`, from its start.

    Attributes:
        link: The model, with its price if it was given one.
        average_cost: That of `policy`.
        bounds: On the optimum. They are proven at the caps, and widened by an estimate of what
            the caps change.
        policy: A `TablePolicy`. Within a budget it may randomise.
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
    policy: TablePolicy
    usage: float
    means: dict[str, float]
    caps: dict[str, int]
    states: int
    budget: float | None
    shadow_price: float
    _found: "Solved" = field(repr=False, compare=False)

    @cached_property
    def structure(self) -> Structure:
        """The rule in words, its thresholds, and the fields in which it is monotone."""
        found = self._found
        return Structure(found.space.slot, found.chain, found.optimum.is_best)


@dataclass(frozen=True)
class Solved:
    """The optimum at given caps."""

    space: StateSpace
    chain: Chain
    optimum: Optimum
    price: float
    bounds: tuple[float, float]

    @cached_property
    def policy(self) -> TablePolicy:
        tables, fields = self.chain.tables, self.space.slot.fields
        caps = {fields[place]: cap for place, cap in tables.caps.items()}
        return TablePolicy(self.space.model, tables.states, self.chain.chances, caps)

    def ask(self, states: list[State]) -> Array:
        return self.policy.action_probabilities(states)

    @property
    def uncertainty(self) -> float:
        return self.bounds[1] - self.bounds[0]


def solve(space: StateSpace, tolerance: float, budget: float | None = None) -> ModelSolution:
    """See `aoi_gym.solve`."""
    tolerance = checked_tolerance(tolerance)
    if budget is None:
        settled = _settled_at_price(space, 0.0, tolerance)
    else:
        budget = _checked_usage("budget", budget, space.model)
        settled = _settled_within(space, budget, tolerance)
    found, chain = settled.found, settled.found.chain
    cost = chain.average_cost
    low, high = min(found.bounds[0], cost), max(found.bounds[1], cost)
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
        bounds=(low - settled.error, high + settled.error),
        policy=found.policy,
        usage=chain.average_usage,
        means=field_means(space, chain, settled.endless),
        caps=found.policy.caps,
        states=len(chain.chances),
        budget=budget,
        shadow_price=found.price,
        _found=found,
    )


def field_means(space: StateSpace, chain: Chain, endless: list[int]) -> dict[str, float]:
    means = (chain.shares @ chain.tables.states).tolist()
    for place in endless:
        held = chain.tables.states[chain.held_at_cap(place), place]
        means[place] = sum(math.inf * sign for sign in set(np.sign(held).tolist()))
    return dict(zip(space.slot.fields, means, strict=True))


def _settled_at_price(
    space: StateSpace, price: float, tolerance: float, caps: Caps | None = None
) -> Settled[Solved]:
    def attempt(caps: Caps) -> Solved:
        tables = space.tables(caps)
        precision = max(tolerance / 100, budgets.PRECISION)
        best = optimum_at(tables, precision, tables.costs + price * tables.usage)
        return Solved(space=space, chain=best.chain, optimum=best, price=price, bounds=best.bounds)

    return settle(space, attempt, tolerance, optimises=True, caps=caps)


def _settled_within(space: StateSpace, budget: float, tolerance: float) -> Settled[Solved]:
    price = 0.0

    def attempt(caps: Caps) -> Solved:
        nonlocal price
        found = budgets.within_budget(space.tables(caps), budget, price)
        price = found.price
        return Solved(space, *found)

    return settle(space, attempt, tolerance, optimises=True)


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
        settled = _settled_at_price(self._space, price, self._tolerance, self._caps)
        self._caps, chain = settled.enough_caps, settled.found.chain
        return Corner(chain.average_usage, chain.average_cost, price, None)

    def least_usage(self) -> float:
        return budgets.least_usage(self._space.tables(self._caps or {}))


def frontier(space: StateSpace, least: float | None, points: int, tolerance: float) -> Frontier:
    """See `aoi_gym.frontier`."""
    require_usage(space.model, "a frontier")
    points = whole_number("points", points, least=2)
    if least is not None:
        least = _checked_usage("least_airtime", least, space.model)
    corners = _SettledCorners(space, tolerance)
    free = corners.at(0.0)
    least = max(least or free.airtime / 10, corners.least_usage() * (1 + 1e-9))
    return trace_frontier(space.model, corners, corners.down_to(least), points)
