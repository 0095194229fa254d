"""Each member alone, paying a price for a channel: the lower bound."""

import math
from bisect import bisect
from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.relaxation import Tangent, best_tangent
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.model.exact.caps import TOLERANCE, CapSearch
from aoi_gym.problems.model.exact.iteration import ModelOptimum, optimum_at
from aoi_gym.problems.model.exact.quantities import Quantity, cost_of
from aoi_gym.problems.model.exact.solving import Solved
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.problems.model.model import Model
from aoi_gym.support.errors import MayBeInfinite
from aoi_gym.support.progress import SlowWork

_STUBBORN_PRICES = 3  # in a row, each four times the last, at which the members act no less
_ACTING = Quantity("share of acting", lambda _, action: action != 0, lambda tables: tables.usage)


class Corner(NamedTuple):
    price: float
    cost: float
    acting: float  # the share of the slots
    caps: Caps


class Alone:
    """One model, at any price on acting."""

    def __init__(self, model: Model) -> None:
        self.space, self._corners = StateSpace(model), list[Corner]()

    def tables(self, caps: Caps) -> ModelTables:
        """Their usage is that of a channel. Any action may be asked for."""
        tables = self.space.tables(caps)
        acts = np.broadcast_to(1.0 * (np.arange(self.space.action_count) > 0), tables.costs.shape)
        return replace(tables, usage=acts, allowed=None)

    def optimum(self, caps: Caps, price: float) -> ModelOptimum:
        tables = self.tables(caps)
        return optimum_at(tables, 1e-12, tables.costs + price * tables.usage)

    def corner(self, price: float) -> Corner:
        """One that is optimal at two prices is so between them."""
        place = bisect(self._corners, price, key=lambda corner: corner.price)
        below = self._corners[place - 1] if place else None
        above = self._corners[place] if place < len(self._corners) else None
        if below and (below.price == price or (above and abs(below.acting - above.acting) < 1e-12)):
            return below

        def attempt(caps: Caps) -> Solved:
            best = self.optimum(caps, price)
            return Solved(self.space, best.chain, best, price, best.bounds)

        search = CapSearch(self.space, attempt, [cost_of(self.space), _ACTING], TOLERANCE, True)
        settled = search.settle(below and below.caps)
        found = Corner(price, settled.means[0].cost, settled.means[1].cost, settled.enough_caps)
        self._corners.insert(place, found)
        return found


class Relaxation:
    """
    Attributes:
        groups: Each different model and weight. Equal models share their `Alone`.
        group_of: By member.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, (groups, self.group_of) = fleet, fleet.groups()
        alone = {model: Alone(model) for model in dict.fromkeys(model for model, _ in groups)}
        self.groups = [(alone[model], weight) for model, weight in groups]
        self._counts, self._slopes = Counter(self.group_of), list[float]()
        self._progress = SlowWork("solving each member alone")

    @cached_property
    def best(self) -> Tangent:
        """Its value is the lower bound."""
        return best_tangent(self._at, self.fleet.channels, 1e-6 * min(self.fleet.weights))

    def corner(self, group: int) -> Corner:
        """At the bound's price."""
        alone, weight = self.groups[group]
        return alone.corner(self.best.price / weight)

    def _at(self, price: float) -> Tangent:
        costs, acting, is_capped = [], 0.0, False
        for group, (alone, weight) in enumerate(self.groups):
            self._progress.tell(f"kind {group + 1} of {len(self.groups)}, at the price {price:.4g}")
            corner, count = alone.corner(price / weight), self._counts[group]
            costs.append(count * weight * corner.cost)
            acting += count * corner.acting
            is_capped |= bool(corner.caps) and _cost_grows(alone, corner.caps)
        slope = acting - self.fleet.channels
        self._slopes.append(slope := 0.0 if abs(slope) < 1e-11 * acting else slope)
        latest = self._slopes[-_STUBBORN_PRICES - 1 :]
        is_stubborn = len(latest) > _STUBBORN_PRICES and 0 < 0.999 * max(latest) < min(latest)
        if is_capped and is_stubborn and min(self._slopes) > 0:
            raise MayBeInfinite(
                f"the cost of {self.fleet} may be infinite: at any price, the members need about "
                f"{acting:.4g} channels to keep it finite; give more channels"
            )
        return Tangent(price, math.fsum(costs) + price * slope, slope)


def _cost_grows(alone: Alone, caps: Caps) -> bool:
    """Whether the dearest state is at a cap, and at a cap alone."""
    tables = alone.space.tables(caps)
    at_cap, costs = (
        np.any([tables.at_cap(field) for field in caps], axis=0),
        tables.costs.min(axis=1),
    )
    return bool(at_cap.any() and costs[at_cap].max() > costs[~at_cap].max())
