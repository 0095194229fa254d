"""The trade-off between cost and airtime.

The pairs that policies can reach form a convex set. Each corner of its lower edge is the optimum at
some further price for airtime, and the slope between two corners is the price at which both are
optimal. So solving at that price finds a corner between two known ones, or shows there is none.
"""

import heapq
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number
from aoi_gym.support.errors import LimitError
from aoi_gym.support.progress import SlowWork

SAME = 1e-11  # relative
ROUNDING = 1 + 1e-12  # an airtime this far above a budget is within it
_MOST_PRICES = 200


class Corner(NamedTuple):
    airtime: float
    cost: float  # of the problem itself, without the further price
    price: float
    solution: Any


class Corners(ABC):
    @abstractmethod
    def at(self, price: float) -> Corner:
        """The optimum at this further price."""

    def down_to(self, airtime: float) -> list[Corner]:
        """The optimum, then corners at rising prices until one is within `airtime`."""
        corners = [self.at(0.0)]
        price = max(corners[0].cost, 1e-6)
        while corners[-1].airtime > airtime * ROUNDING and price < math.inf:
            try:
                corners.append(self.at(price))
            except LimitError as error:
                raise LimitError(
                    f"an airtime of {airtime:g} is too little to solve for; raise it ({error})"
                ) from None
            price *= 4
        return corners

    def between(self, more: Corner, less: Corner) -> tuple[Corner, bool]:
        """The optimum at the price that is their slope, and whether it lies below their chord."""
        price = self.slope(more, less)
        corner, chord = self.at(price), more.cost + price * more.airtime
        is_below = corner.cost + price * corner.airtime < chord - SAME * abs(chord)
        return corner, is_below and less.airtime < corner.airtime < more.airtime

    @staticmethod
    def slope(more: Corner, less: Corner) -> float:
        slope = (less.cost - more.cost) / (more.airtime - less.airtime)
        return min(max(slope, more.price), less.price)

    def narrowed(self, more: Corner, less: Corner, budget: float) -> tuple[Corner, Corner, Corner]:
        """The optimum at the price that `budget` acts like, and the neighbours on its two sides."""
        for _ in range(_MOST_PRICES):
            corner, is_new = self.between(more, less)
            if not is_new:
                break
            more, less = (corner, less) if corner.airtime > budget * ROUNDING else (more, corner)
        return corner, more, less


def checked_share(name: str, value: float) -> float:
    if not 0 < (share := real_number(name, value)) <= 1:
        raise ValueError(
            f"{name} must be above 0 and at most 1, got {value}; give the share of slots that may "
            "send, such as 0.4"
        )
    return share


@dataclass(frozen=True)
class Frontier:
    """The least cost for each airtime, as corners by rising airtime. The last is the optimum.

    Attributes:
        link: The problem.
        airtime, average_cost: Of each corner. A policy reaches every point of the line between two.
            For a `Model` the airtime is its usage.
        price: A further price at which each is optimal.
        error_bound: How far, relatively, that line can lie above the true frontier.
    """

    link: Any
    airtime: Array
    average_cost: Array
    price: Array
    error_bound: float

    @property
    def usage(self) -> Array:
        """`airtime`, by a model's name for it."""
        return self.airtime

    def cost_at(self, budget: float) -> float:
        """The least cost within `budget`, to `error_bound`. `solve` gives it exactly.

        Raises:
            ValueError: The budget is below the first corner's airtime.
        """
        check = checked_share if isinstance(self.link, Link) else real_number
        if not check("budget", budget) >= self.airtime[0]:
            raise ValueError(
                f"this frontier begins at an airtime of {self.airtime[0]:.4g}, above {budget}; "
                "lower least_airtime"
            )
        return float(np.interp(budget, self.airtime, self.average_cost))


def trace_frontier(link: Any, corners: Corners, found: list[Corner], points: int) -> Frontier:
    """Adds corners between those `found`, where the line is least certain."""
    found = [c for n, c in enumerate(found) if n == 0 or c.airtime < found[n - 1].airtime - SAME]
    open_pairs = [(-_chord_error(*found[n : n + 2]), n, n + 1) for n in range(len(found) - 1)]
    heapq.heapify(open_pairs)
    progress = SlowWork("tracing the frontier")
    while open_pairs and len(found) < points:
        progress.tell(f"{len(found):,} corners, within {-open_pairs[0][0]:.0e}")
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
        error_bound=-open_pairs[0][0] if open_pairs else SAME,
    )


def _chord_error(more: Corner, less: Corner) -> float:
    """How far, relatively, their chord can be above the frontier, which is above their tangents."""
    width = more.airtime - less.airtime
    slope = (less.cost - more.cost) / width
    reach = width * (less.price - slope) / (less.price - more.price)  # to where the tangents cross
    return max(reach * (slope - more.price), 0.0) / (abs(more.cost + slope * reach) + 1e-300)
