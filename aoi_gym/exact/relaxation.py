"""The price at which parts that share a limit keep to it on average, each by itself.

The lower bound is the maximum over the price λ of  g(λ) = Σ optimum at λ - λ * limit.  g is
concave, and its slope is the parts' total use less the limit. So two tangents whose slopes have
opposite signs meet above the maximum, and solving there narrows them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from aoi_gym.support.errors import ConvergenceError

_TOLERANCE, _MOST_PRICES = 1e-10, 200


class Tangent(NamedTuple):
    price: float
    value: float
    slope: float


def best_tangent(at: Callable[[float], Tangent], limit: float, least_price: float) -> Tangent:
    """That at the maximum. The search begins at a price of at least `least_price`."""
    rising = at(0.0)
    if rising.slope <= 0 or rising.value == math.inf:
        return rising
    falling = at(max(rising.value / limit, least_price))
    while falling.slope > 0:
        rising, falling = falling, at(4 * falling.price)
    for _ in range(_MOST_PRICES):
        between = falling.value - rising.value - falling.slope * (falling.price - rising.price)
        step = between / (rising.slope - falling.slope)
        best = max(rising, falling, key=lambda tangent: tangent.value)
        room = rising.value + step * rising.slope - best.value
        if room <= _TOLERANCE * (abs(best.value) + best.price * limit):
            return best
        new = at(rising.price + step)
        rising, falling = (new, falling) if new.slope > 0 else (rising, new)
    raise ConvergenceError("the search for the lower bound's price did not settle")
