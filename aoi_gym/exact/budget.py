"""The trade-off between cost and airtime.

The pairs that policies can reach form a convex set. Each corner of its lower edge is the optimum at
some further price for airtime, and the slope between two corners is the price at which both are
optimal. So solving at that price finds a corner between two known ones, or shows there is none.
"""

import dataclasses
import heapq
import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.scoring.figures import Figures, measure
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.exact.solving.horizon_search import rough_optimum
from aoi_gym.link import Link, link_over
from aoi_gym.policies.fixed import FixedRule
from aoi_gym.policies.threshold import ThresholdPolicy, as_thresholds
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import ConvergenceError, LimitError

_SAME = 1e-11  # relative
_MOST_PRICES = 200
_ROUNDING = 1 + 1e-12  # an airtime this far above a budget is within it
_LEAST_CHANCE = 1e-3  # of a mixture, relative to what the airtimes suggest
_NEAR, _BESIDE = (2e-3, 0.05), (1e-11, 1e-9, 1e-7)  # relative changes of a price


class _Corner(NamedTuple):
    airtime: float
    cost: float  # on the link itself, without the further price
    price: float
    solution: Solution


class _Corners:
    def __init__(self, link: Link) -> None:
        self.link, self._chain, self.passes = link, build_chain(link), 0
        self._keywords = link.to_dict()

    def at(self, price: float) -> _Corner:
        best = solution_of(self._priced(price))
        self.passes += best.iterations
        figures = self.measure(best.policy)
        return _Corner(figures.airtime, figures.average_cost, price, best)

    def measure(self, policy: ThresholdPolicy) -> Figures:
        return measure(policy, self._chain)

    def down_to(self, airtime: float) -> list[_Corner]:
        """The optimum, then corners at rising prices until one is within `airtime`."""
        corners = [self.at(0.0)]
        price = max(corners[0].cost, 1e-6)
        while corners[-1].airtime > airtime * _ROUNDING and price < math.inf:
            try:
                corners.append(self.at(price))
            except LimitError as error:
                raise LimitError(
                    f"an airtime of {airtime:g} is too little to solve for; raise it ({error})"
                ) from None
            price *= 4
        return corners

    def likely_price(self, budget: float, free: _Corner) -> float:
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
    ) -> tuple[_Corner, _Corner] | None:
        """Corners on both sides of `budget`, from prices as near to `price` as will do."""
        for width in widths if 0 < price < 1e12 else ():
            more, less = self.at(price * (1 - width)), self.at(price * (1 + width))
            if more.airtime > budget * _ROUNDING >= less.airtime:
                return more, less
        return None

    def _priced(self, price: float) -> Link:
        return link_over(self._keywords, {"price": self.link.price + price})

    def between(self, more: _Corner, less: _Corner) -> tuple[_Corner, bool]:
        """The optimum at the price that is their slope, and whether it lies below their chord."""
        slope = (less.cost - more.cost) / (more.airtime - less.airtime)
        price = min(max(slope, more.price), less.price)
        best, chord = solution_of(self._priced(price)), more.cost + price * more.airtime
        if best.average_cost >= chord * (1 - _SAME):
            return more._replace(price=price, solution=best), False
        corner = self.at(price)
        return corner, less.airtime < corner.airtime < more.airtime


def _checked_share(name: str, value: float) -> float:
    if not 0 < (share := real_number(name, value)) <= 1:
        raise ValueError(
            f"{name} must be above 0 and at most 1, got {value}; give the share of slots that may "
            "send, such as 0.4"
        )
    return share


def solve_within(link: Link, budget: float) -> Solution:
    budget, corners = _checked_share("budget", budget), _Corners(link)
    free = corners.at(0.0)
    if free.airtime <= budget * _ROUNDING:
        return dataclasses.replace(free.solution, budget=budget)
    if free.cost == math.inf:
        raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
    guess = corners.likely_price(budget, free)
    more, less = corners.around(guess, budget, _NEAR) or corners.down_to(budget)[-2:]
    for _ in range(_MOST_PRICES):
        corner, is_new = corners.between(more, less)
        if not is_new:
            break
        more, less = (corner, less) if corner.airtime > budget * _ROUNDING else (more, corner)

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
    corners: _Corners, more: _Corner, less: _Corner, budget: float, least_cost: float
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


def _mixture(corners: _Corners, more: _Corner, less: _Corner, budget: float) -> _Rule | None:
    """The mixture, state by state, that uses just the budget in every run; None if none does.

    Actions that are optimal at one price are so in any mixture. If the two rules differ in one
    state, the airtime is a ratio of linear functions of the chance, which three points fix.
    """

    @cache
    def mixed(chance: float) -> _Rule:
        parts = {more.solution.policy: chance, less.solution.policy: 1 - chance}
        policy = as_thresholds(corners.link, parts)  # type: ignore[arg-type]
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


@dataclass(frozen=True)
class Frontier:
    """The least cost for each airtime, as corners by rising airtime. The last is the optimum.

    Attributes:
        link: The problem.
        airtime, average_cost: Of each corner. A policy reaches every point of the line between two.
        price: A further price at which each is optimal.
        error_bound: How far, relatively, that line can lie above the true frontier.
    """

    link: Link
    airtime: Array
    average_cost: Array
    price: Array
    error_bound: float

    def cost_at(self, budget: float) -> float:
        """The least cost within `budget`, to `error_bound`. `solve` gives it exactly.

        Raises:
            ValueError: The budget is below the first corner's airtime.
        """
        if _checked_share("budget", budget) < self.airtime[0]:
            raise ValueError(
                f"this frontier begins at an airtime of {self.airtime[0]:.4g}, above {budget}; "
                "lower least_airtime"
            )
        return float(np.interp(budget, self.airtime, self.average_cost))


def frontier(link: Link, least_airtime: float | None = None, points: int = 64) -> Frontier:
    """Trace the whole trade-off of cost against airtime.

    Args:
        link: The problem. Its own price, if any, is part of the cost.
        least_airtime: How far down to go; by default to a tenth of the optimum's airtime.
        points: The most corners to find. They go where the line is least certain.

    Returns:
        The corners, each exact.

    Raises:
        ValueError: Every policy's cost is infinite.
        LimitError: The link is too large, or the airtime too little.
    """
    corners, points = _Corners(link), whole_number("points", points, least=2)
    least = None if least_airtime is None else _checked_share("least_airtime", least_airtime)
    found = corners.down_to(corners.at(0.0).airtime / 10 if least is None else least)
    if found[0].cost == math.inf:
        raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
    found = [c for n, c in enumerate(found) if n == 0 or c.airtime < found[n - 1].airtime - _SAME]
    open_pairs = [(-_chord_error(*found[n : n + 2]), n, n + 1) for n in range(len(found) - 1)]
    heapq.heapify(open_pairs)
    while open_pairs and len(found) < points:
        _, more, less = heapq.heappop(open_pairs)
        corner, is_new = corners.between(found[more], found[less])
        if is_new:
            found.append(corner)
            for pair in ((more, len(found) - 1), (len(found) - 1, less)):
                heapq.heappush(open_pairs, (-_chord_error(found[pair[0]], found[pair[1]]), *pair))
    airtime, cost, price = np.array(sorted(corner[:3] for corner in found)).T
    return Frontier(
        link=link,
        airtime=airtime,
        average_cost=cost,
        price=price,
        error_bound=-open_pairs[0][0] if open_pairs else _SAME,
    )


def _chord_error(more: _Corner, less: _Corner) -> float:
    """How far, relatively, their chord can be above the frontier, which is above their tangents."""
    width = more.airtime - less.airtime
    slope = (less.cost - more.cost) / width
    reach = width * (less.price - slope) / (less.price - more.price)  # to where the tangents cross
    return max(reach * (slope - more.price), 0.0) / (more.cost + slope * reach + 1e-300)
