"""What a policy on a model is measured against: the optimum, and the best baseline."""

import math
import warnings
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.exact import solving
from aoi_gym.problems.model.exact.caps import (
    TOLERANCE,
    CapSearch,
    Settled,
    checked_tolerance,
    first_caps,
)
from aoi_gym.problems.model.exact.following import Followed, Remembered, follow, mean_usage
from aoi_gym.problems.model.exact.quantities import cost_of
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.policies import StateTable, baselines_of
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite

_MOST_SHOWN = 8  # baselines


class Point(NamedTuple):
    """A policy beside a frontier, whose airtime is the usage."""

    airtime: float
    average_cost: float


class Yardstick:
    """It finds each when that is first needed, or at `prepare`, and keeps it.

    Attributes:
        tolerance: That of the optimum, unless another is asked for.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.tolerance = model, TOLERANCE
        self._optima: dict[float, solving.ModelSolution | LimitError] = {}
        self._base: float | None = None
        self._held_warnings: list[Warning | str] = []

    @cached_property
    def space(self) -> StateSpace:
        return StateSpace(self._model)

    def prepare(self, most_states: int) -> None:
        """Now, before a constant that the model reads can change. Whatever fails waits."""
        space, usual_limit = self.space, self.space.most_states
        space.most_states = min(most_states, usual_limit)
        recording = warnings.catch_warnings(record=True, action="always")
        with recording as warned, suppress(ValueError, ConvergenceError):
            if self.tolerance not in self._optima:
                self._optima[self.tolerance] = solving.solve(space, self.tolerance)
            self.base_cost()
        space.most_states = usual_limit
        self._held_warnings += [warning.message for warning in warned or ()]

    def solve(self, tolerance: float | None = None) -> solving.ModelSolution:
        tolerance = self.tolerance if tolerance is None else tolerance
        while self._held_warnings:
            warnings.warn(self._held_warnings.pop(), stacklevel=2)
        if tolerance not in self._optima:
            self.space.require_unchanged()
            try:
                self._optima[tolerance] = solving.solve(self.space, tolerance)
            except LimitError as error:
                self._optima[tolerance] = error
                del self.space  # it is full
        if isinstance(found := self._optima[tolerance], LimitError):
            raise found
        return found

    def solve_again_from(self, caps: Caps) -> None:
        """Where a policy has beaten the optimum, its caps show how far to look."""
        known = self.solve()._found.chain.tables.caps
        if any(cap > known[field] for field, cap in caps.items()):
            self.space.require_unchanged()
            higher = {field: max(cap, known[field]) for field, cap in caps.items()}
            self._optima[self.tolerance] = solving.solve(self.space, self.tolerance, caps=higher)

    def base_cost(self) -> float:
        if self._base is None:
            self.space.require_unchanged()
            least, policies = math.inf, baselines_of(self._model)
            for name, capped_cost in self._ranked.items():
                if capped_cost < least:
                    least = min(least, self._cost_of_baseline(name, policies[name]))
            self._base = least
        return self._base

    @property
    def usual_baselines(self) -> tuple[str, ...]:
        """All of them; of many, the best."""
        return tuple(self._ranked)[:_MOST_SHOWN]

    def baseline_points(self) -> dict[str, Point]:
        """Of the usual baselines whose cost is finite."""
        points, policies = {}, baselines_of(self._model)
        for name in self.usual_baselines:
            with suppress(LimitError):
                settled = settled_under(policies[name], self.space, TOLERANCE)
                if (cost := settled.means[0].cost) < math.inf:
                    points[name] = Point(mean_usage(self.space, settled.found, TOLERANCE), cost)
        return points

    @cached_property
    def _ranked(self) -> dict[str, float]:
        """Many baselines are ranked by their cost at the optimum's caps, which flatters them."""
        policies = baselines_of(self._model)
        costs = dict.fromkeys(policies, -math.inf)
        if len(policies) > _MOST_SHOWN:
            with suppress(LimitError, ConvergenceError):
                tables = self.solve()._found.chain.tables
                for name, policy in policies.items():
                    chances = model_asker(policy, self._model).in_any_order(tables.states)
                    costs[name] = ModelChain(tables, chances).average_cost
        return dict(sorted(costs.items(), key=lambda pair: pair[1]))

    def _cost_of_baseline(self, name: str, policy: PolicyLike) -> float:
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                return settled_under(policy, self.space, self.tolerance).means[0].cost
        except MayBeInfinite:
            warnings.warn(
                f"the baseline {name} may have an infinite cost, and the score leaves it out",
                AccuracyWarning,
                stacklevel=2,
            )
            return math.inf


def settled_under(
    policy: PolicyLike, space: StateSpace, tolerance: float, deterministic: bool = True
) -> Settled[Followed]:
    asker, caps = model_asker(policy, space.model, deterministic), first_caps(space)
    ask = Remembered(asker.in_any_order, len(space.slot.fields), space.action_count)
    if isinstance(policy, StateTable):  # below its own caps, the states would be ones it lacks
        caps = {
            place: policy.caps.get(space.slot.fields[place], cap) for place, cap in caps.items()
        }
    search = CapSearch(
        space=space,
        attempt=lambda caps: follow(space, ask, caps),
        quantities=[cost_of(space)],
        tolerance=checked_tolerance(tolerance),
        optimises=False,
    )
    return search.settle(caps)
