"""`solve` and `evaluate` for a fleet of a few members."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.policies.base import PolicyLike, trusted
from aoi_gym.problems.fleet import alone, settling
from aoi_gym.problems.fleet.asking import actor_of, fleet_asker
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.fleet.product import Product, require_few
from aoi_gym.problems.fleet.relaxation import Relaxation
from aoi_gym.problems.fleet.rules import AtRandom, GreatestCostFirst, InTurn
from aoi_gym.problems.model.exact.caps import checked_tolerance
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import MayBeInfinite
from aoi_gym.support.scores import Compared, Estimate

TOLERANCE = 1e-8
BASELINES = {"round_robin": InTurn, "random": AtRandom, "greatest_cost_first": GreatestCostFirst}


class JointTable:
    """A fleet's optimal policy. Past a cap, a member counts as at it."""

    def __init__(self, link: Fleet, product: Product, best: Array) -> None:
        self.link, self._product, self._best = link, product, best

    @trusted
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        given = np.asarray(observation)
        rows = self._product.rows_of(given.reshape(-1, *given.shape[-2:]).astype(np.int64))
        return np.array(self._product.actions)[self._best[rows]].reshape(given.shape[:-1]), None


@dataclass(frozen=True)
class FleetSolution:
    """The optimum of a `Fleet`, from its start.

    Attributes:
        link: The fleet.
        average_cost: That of `policy`.
        bounds: On the optimum. They hold at the caps, with an estimate of what those change.
        policy: One that reaches it.
        usage: The mean number of channels in use.
        member_costs: Each member's own average cost, without its weight.
        caps: For each member, by the name of each unbounded field.
        states: How many joint states there are at those.
        is_proven: Whether `bounds` are certain, because no member can reach a cap.
    """

    link: Fleet
    average_cost: float
    bounds: tuple[float, float]
    policy: JointTable
    usage: float
    member_costs: tuple[float, ...]
    caps: tuple[dict[str, int], ...]
    states: int
    is_proven: bool
    _found: settling.Attempt = field(repr=False, compare=False)


class Yardstick:
    """A fleet's bound, optimum and base. It finds each when that is first needed."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.tolerance = fleet, TOLERANCE
        self._optima: dict[float, FleetSolution] = {}

    @cached_property
    def relaxed(self) -> Relaxation:
        return Relaxation(self.fleet)

    def solve(self, tolerance: float | None = None) -> FleetSolution:
        tolerance = checked_tolerance(tolerance or min(self._optima, default=self.tolerance))
        if tolerance not in self._optima:
            self._optima[tolerance] = self._solved(tolerance)
        return self._optima[tolerance]

    @cached_property
    def base(self) -> Estimate:
        costs = [Estimate(math.inf)]
        for rule in BASELINES.values():
            with suppress(MayBeInfinite):
                costs.append(evaluate(rule(self.fleet), self, self.tolerance)._own())
        return min(costs)

    def _solved(self, tolerance: float) -> FleetSolution:
        found, error = settling.settled(self.relaxed, settling.optimising(tolerance), tolerance)
        assert found.solved is not None
        assert found.best is not None
        product, (low, high), cost = found.product, found.solved.bounds, found.cost
        fields = self.relaxed.groups[0][0].space.slot.fields
        return FleetSolution(
            link=self.fleet,
            average_cost=cost,
            bounds=(min(low, cost) - error, max(high, cost) + error),
            policy=JointTable(self.fleet, product, found.best),
            usage=found.usage,
            member_costs=found.member_costs,
            caps=tuple({fields[at]: cap for at, cap in own.caps.items()} for own in product.tables),
            states=math.prod(product.shape),
            is_proven=not any(own.at_cap(at).any() for own in product.tables for at in own.caps),
            _found=found,
        )


@dataclass(frozen=True)
class FleetEvaluation(Compared):
    """A policy's long-run figures on a `Fleet`, from its start.

    The `score` is 0 at the best of round robin, random and greatest cost first.

    Attributes:
        link: The fleet.
        average_cost: The weighted sum of the members'.
        error_bound: An estimate of what the caps and rounding change in that.
        usage: The mean number of channels in use.
        member_costs: Each member's own average cost, without its weight.
    """

    link: Fleet
    average_cost: float
    error_bound: float
    usage: float
    member_costs: tuple[float, ...]
    _yardstick: Yardstick = field(repr=False, compare=False)

    def _own(self) -> Estimate:
        return Estimate(self.average_cost, self.error_bound)

    def _optimum(self) -> Estimate:
        best = self._yardstick.solve()
        return Estimate(best.average_cost, best.bounds[1] - best.bounds[0])

    def _base(self) -> Estimate:
        return self._yardstick.base


def evaluate(
    policy: PolicyLike,
    yardstick: Yardstick,
    tolerance: float,
    deterministic: bool = True,
    most_states: float = math.inf,
) -> FleetEvaluation:
    fleet, tolerance = yardstick.fleet, checked_tolerance(tolerance)
    require_few(len(fleet))
    asker = fleet_asker(policy, fleet, deterministic)
    by_members = {InTurn: alone.costs_in_turn, AtRandom: alone.costs_at_random}
    if (costs_of := by_members.get(type(actor_of(asker)))) and actor_of(asker).link == fleet:
        costs, usage = costs_of(fleet, tolerance), min(fleet.channels, len(fleet))
        member_costs = tuple(own.cost for own in costs)
        return FleetEvaluation(fleet, *alone.weighted(costs, fleet), usage, member_costs, yardstick)
    attempt = settling.following(asker, fleet.channels, tolerance, most_states)
    found, error = settling.settled(yardstick.relaxed, attempt, tolerance)
    error += tolerance * found.scale / 10
    return FleetEvaluation(fleet, found.cost, error, found.usage, found.member_costs, yardstick)
