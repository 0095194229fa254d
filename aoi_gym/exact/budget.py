"""A link's optimum within a budget of airtime, and its frontier, from their corners."""

import dataclasses
import math
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.corners import (
    ROUNDING,
    SAME,
    Corner,
    Corners,
    Frontier,
    checked_share,
    trace_frontier,
)
from aoi_gym.exact.scoring.figures import Figures, measure
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.exact.solving.horizon_search import rough_optimum
from aoi_gym.link import Link, link_over
from aoi_gym.policies.fixed import FixedRule
from aoi_gym.policies.threshold import ThresholdPolicy, as_thresholds
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import ConvergenceError, LimitError

_LEAST_CHANCE = 1e-3  # of a mixture, relative to what the airtimes suggest
_NEAR, _BESIDE = (2e-3, 0.05), (1e-11, 1e-9, 1e-7)  # relative changes of a price


class _Corners(Corners):
    def __init__(self, link: Link) -> None:
        self.link, self._chain, self.passes = link, build_chain(link), 0
        self._keywords = link.to_dict()

    def at(self, price: float) -> Corner:
        best = solution_of(self._priced(price))
        self.passes += best.iterations
        figures = self.measure(best.policy)
        return Corner(figures.airtime, figures.average_cost, price, best)

    def measure(self, policy: ThresholdPolicy) -> Figures:
        return measure(policy, self._chain)

    def likely_price(self, budget: float, free: Corner) -> float:
        """Near the price that maximises optimum - price * budget, which is the one sought."""
        chain = build_chain(self._priced(1.0))

        def shortfall(log_price: float) -> float:
            price = math.exp(min(log_price, 30))
            return price * budget - rough_optimum(chain._replace(link=self._priced(price)))

        start = math.log(max(free.cost, 1e-6))
        try:
            found = minimize_scalar(shortfall, (start, start + 1), options={"xtol": 3e-4})
        except (LimitError, ConvergenceError):
            return math.nan
        return math.exp(found.x) if found.success else math.nan

    def around(
        self, price: float, budget: float, widths: tuple[float, ...]
    ) -> tuple[Corner, Corner] | None:
        """Corners on both sides of `budget`, from prices as near to `price` as will do."""
        for width in widths if 0 < price < 1e12 else ():
            more, less = self.at(price * (1 - width)), self.at(price * (1 + width))
            if more.airtime > budget * ROUNDING >= less.airtime:
                return more, less
        return None

    def _priced(self, price: float) -> Link:
        return link_over(self._keywords, {"price": self.link.price + price})

    def between(self, more: Corner, less: Corner) -> tuple[Corner, bool]:
        """It spares the figures of an optimum that is no new corner."""
        price = self.slope(more, less)
        best, chord = solution_of(self._priced(price)), more.cost + price * more.airtime
        if best.average_cost >= chord * (1 - SAME):
            return more._replace(price=price, solution=best), False
        corner = self.at(price)
        return corner, less.airtime < corner.airtime < more.airtime


def solve_within(link: Link, budget: float) -> Solution:
    budget, corners = checked_share("budget", budget), _Corners(link)
    free = corners.at(0.0)
    if free.airtime <= budget * ROUNDING:
        return dataclasses.replace(free.solution, budget=budget)
    if free.cost == math.inf:
        raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
    guess = corners.likely_price(budget, free)
    more, less = corners.around(guess, budget, _NEAR) or corners.down_to(budget)[-2:]
    corner, more, less = corners.narrowed(more, less, budget)
    low, most = (bound - corner.price * budget for bound in corner.solution.bounds)

    def is_optimal(found: _Rule | None, slack: float) -> bool:
        return found is not None and found.figures.average_cost <= most + slack

    found = _mixture(corners, more, less, budget)
    if not is_optimal(found, 1e-10 * most):
        # Each of the two is optimal only in the states that it meets. Those from just beside the
        # price are so in all.
        more, less = corners.around(corner.price + 1e-300, budget, _BESIDE) or (more, less)
        found = _mixture(corners, more, less, budget)
    if found is not None and is_optimal(found, 1e-7 * (most + corner.price * budget)):
        cost = found.figures.average_cost
    else:
        share = (budget - less.airtime) / (more.airtime - less.airtime)
        cost = less.cost + share * (more.cost - less.cost)
        found = _in_turns(corners, more, less, budget, cost)
    high = max(found.figures.average_cost + found.figures.cost_error_bound, cost)
    if not cost - low <= 1e-6 * (cost + corner.price * budget):
        raise ConvergenceError(
            f"the optimum of {link} within a budget of {budget} is only known to lie in {low, high}"
        )
    return dataclasses.replace(
        corner.solution,
        link=link,
        average_cost=cost,
        bounds=(max(low, 0.0), high),
        policy=found.policy,
        iterations=corners.passes,
        budget=budget,
        shadow_price=corner.price,
    )


class _Rule(NamedTuple):
    policy: ThresholdPolicy
    figures: Figures


def _in_turns(
    corners: _Corners, more: Corner, less: Corner, budget: float, least_cost: float
) -> _Rule:
    from aoi_gym.exact.phases import taking_turns  # slow to import, and seldom needed

    # A rule that never starts has had no need to decide how to stop.
    thrifty = less.solution.policy if less.airtime else _NeverSwitch()
    horizon = max(more.solution.horizon, less.solution.horizon)
    policy, length = taking_turns(
        corners.link, more.solution.policy, thrifty, budget, least_cost, horizon
    )
    figures = corners.measure(policy)
    if figures.occupancy.outcomes > 1 or figures.airtime > budget * (1 + 1e-8):
        raise ConvergenceError(f"no rule was found that keeps {corners.link} within {budget}")
    if figures.average_cost > least_cost * (1 + 1e-8):
        warnings.warn(
            f"within this budget the least cost, {least_cost:.7g}, is only approached, by sending "
            f"and resting in ever longer turns. The rule costs {figures.average_cost:.7g}, and its "
            f"turns come round in about {length:,.0f} slots, so play it for many times as long",
            stacklevel=5,
        )
    return _Rule(policy, figures)


class _NeverSwitch(FixedRule):
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        return np.zeros(len(age))


def _mixture(corners: _Corners, more: Corner, less: Corner, budget: float) -> _Rule | None:
    """The mixture, state by state, that uses just the budget in every run; None if none does.

    Actions that are optimal at one price are so in any mixture. If the two rules differ in one
    state, the airtime is a ratio of linear functions of the chance, which three points fix.
    """

    @cache
    def mixed(chance: float) -> _Rule:
        parts = {more.solution.policy: chance, less.solution.policy: 1 - chance}
        policy = as_thresholds(corners.link, parts)
        return _Rule(policy, corners.measure(policy))

    def over(chance: float) -> float:
        return mixed(chance).figures.airtime - budget

    low, high = less.airtime - budget, more.airtime - budget
    if low >= 0:
        return mixed(0.0)
    middle = over(0.5)
    odds = low * (middle - high) / (high * (middle - low)) if middle > low else math.inf
    chance = odds / (1 + odds) if 0 < odds < math.inf else math.nan
    # A chance that has to be far smaller than its effect acts too seldom for any run to show.
    least, most = _LEAST_CHANCE * -low / (high - low), 1 - _LEAST_CHANCE * high / (high - low)
    if not (least < chance < most and abs(over(chance)) < 1e-13 * budget):
        if not over(least) < 0 < over(most):
            return None
        chance = brentq(over, least, most, xtol=1e-300, rtol=1e-14)
    return mixed(chance) if mixed(chance).figures.occupancy.outcomes == 1 else None


def frontier(link: Link, least_airtime: float | None = None, points: int = 64) -> Frontier:
    """See `aoi_gym.frontier`."""
    corners, points = _Corners(link), whole_number("points", points, least=2)
    least = None if least_airtime is None else checked_share("least_airtime", least_airtime)
    found = corners.down_to(corners.at(0.0).airtime / 10 if least is None else least)
    if found[0].cost == math.inf:
        raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
    return trace_frontier(link, corners, found, points)
