"""A model's optimum within a budget of usage, at given caps.

Two neighbouring corners are both optimal at the price between them. A policy whose long-run shares
of each state and action are a mixture of theirs uses the budget exactly, and is optimal too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.corners import ROUNDING, Corner, Corners
from aoi_gym.problems.model.exact.iteration import ModelOptimum, optimum_at
from aoi_gym.problems.model.exact.tables import ModelChain, ModelTables
from aoi_gym.support.arrays import Array

PRECISION = 1e-12  # of each solve, so that corners can be told apart
_REACHED = 1e-9  # relative
_LEAKS = (1.0, 1e-3, 1e-6)
_BISECTIONS = 50


class OverBudget(ValueError):
    """No policy keeps within it."""


class WithinBudget(NamedTuple):
    """`optimum` is that at the `price` which the budget acts like."""

    chain: ModelChain
    optimum: ModelOptimum
    price: float
    bounds: tuple[float, float]


class _Corners(Corners):
    def __init__(self, tables: ModelTables) -> None:
        self._tables = tables

    def at(self, price: float) -> Corner:
        tables = self._tables
        best = optimum_at(tables, PRECISION, tables.costs + price * tables.usage)
        return Corner(best.chain.average_usage, best.chain.average_cost, price, best)


def least_usage(tables: ModelTables) -> float:
    if (tables.usage.min(axis=1) == 0).all():
        return 0.0
    return optimum_at(tables, PRECISION, tables.usage).chain.average_usage


def within_budget(tables: ModelTables, budget: float, likely_price: float = 0.0) -> WithinBudget:
    corners = _Corners(tables)
    free = corners.at(0.0)
    if free.airtime <= budget * ROUNDING:
        return WithinBudget(free.solution.chain, free.solution, 0.0, free.solution.bounds)
    if (least := least_usage(tables)) > budget * ROUNDING:
        raise OverBudget(
            f"no policy keeps within the budget {budget:g}: the least usage is {least:.6g} at "
            "the caps that were tried; raise the budget"
        )
    corner, more, less = corners.narrowed(*_around(corners, free, budget, likely_price), budget)
    low = corner.solution.bounds[0] - corner.price * budget
    share = max((budget - less.airtime) / (more.airtime - less.airtime), 0.0)
    wanted = share * more.cost + (1 - share) * less.cost

    chain = _mixture(more.solution.chain, less.solution.chain, share, corner.solution.chain)
    slack = _REACHED * (chain.scale + corner.price * budget)
    if chain.average_usage > budget * (1 + _REACHED) or chain.average_cost > wanted + slack:
        chain = _nearest_mixture(more.solution.chain, less.solution.chain, budget)
    high = chain.average_cost + corner.price * max(chain.average_usage - budget, 0.0)
    return WithinBudget(chain, corner.solution, corner.price, (min(low, chain.average_cost), high))


def _around(corners: Corners, free: Corner, budget: float, price: float) -> tuple[Corner, Corner]:
    """Corners with more and with less usage than the budget, from near `price` if it is given."""
    more, less = free, None
    for guess in (0.98 * price, 1.02 * price) if price else ():
        corner = corners.at(guess)
        if corner.airtime > budget * ROUNDING:
            more = corner
        elif less is None:
            less = corner
    price = max(more.price, free.solution.chain.scale / free.airtime / 4, 1e-9)
    while less is None:
        price *= 4
        corner = corners.at(price)
        if corner.airtime > budget * ROUNDING and price < 1e100:
            more = corner
        else:
            less = corner
    return more, less


def _mixture(more: ModelChain, less: ModelChain, share: float, elsewhere: ModelChain) -> ModelChain:
    uses = share * _uses(more) + (1 - share) * _uses(less)
    visits = uses.sum(axis=1, keepdims=True)
    return replace(
        more, chances=np.divide(uses, visits, elsewhere.chances.copy(), where=visits > 0)
    )


def _uses(chain: ModelChain) -> Array:
    return chain.shares[:, None] * chain.chances


def _nearest_mixture(more: ModelChain, less: ModelChain, budget: float) -> ModelChain:
    """For corners that keep to different states. No one policy may then reach their line.

    Each acts as the other with a small chance, where it leaves room for that in the budget.
    """

    def mixed(leak: float, balance: float) -> ModelChain:
        of_more = np.full(len(more.chances), balance)
        of_more[(more.shares > 0) & (less.shares == 0)] = 1 - leak * (1 - balance)
        of_more[(less.shares > 0) & (more.shares == 0)] = leak * balance
        chances = of_more[:, None] * more.chances + (1 - of_more[:, None]) * less.chances
        return replace(more, chances=chances)

    best = less
    for leak in _LEAKS:
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            chain = mixed(leak, middle := (low + high) / 2)
            if chain.average_usage > budget:
                high = middle
            else:
                low, best = middle, min(best, chain, key=lambda found: found.average_cost)
    return best
