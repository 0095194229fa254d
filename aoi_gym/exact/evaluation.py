"""`evaluate`: the exact long-run performance of any policy."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.departures import Departure, find_departures
from aoi_gym.exact.scoring.distribution import AgeDistribution, age_distribution
from aoi_gym.exact.scoring.figures import measure
from aoi_gym.exact.scoring.horizon import Tail
from aoi_gym.exact.scoring.occupancy import Occupancy
from aoi_gym.exact.solution_cache import optimum_of, solution_of
from aoi_gym.link import Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.fixed import AlwaysSkip, AlwaysSwitch
from aoi_gym.policies.switch_asker import checked_policy, warn_if_trained_elsewhere
from aoi_gym.support.moved import upgraded_by
from aoi_gym.support.scores import Compared, Estimate
from aoi_gym.support.values import HasValues, kept_by


@dataclass(frozen=True)
class Evaluation(Compared, HasValues):
    """A policy's long-run figures on a link, from the reset state. Ages are in slots.

    For a policy that can stop delivering, the ages are `inf` and the last two rates NaN.
    The `score` is 0 at the better of always skip and always switch.

    Attributes:
        average_age: The mean age at the start of a slot.
        peak_age: The mean age in the slots that end with a delivery.
        delivery_rate: Deliveries a slot.
        preemption_rate: Updates dropped in service, a slot.
        wasted_share: The share of all slots spent on updates that were dropped or lost.
        error_bound: On `average_age`, from rounding and from the ages not examined.
        tail: How the oldest ages were treated: "closed", "negligible" or "assumed".
        average_cost: The mean of the link's penalty and price; by default the age.
        airtime: The share of slots that send.
        cost_error_bound: Like `error_bound`, on `average_cost`.
    """

    __setstate__ = upgraded_by("evaluation")

    link: Link
    average_age: float
    peak_age: float
    delivery_rate: float
    preemption_rate: float
    wasted_share: float
    error_bound: float
    tail: Tail
    _occupancy: Occupancy = field(repr=False, compare=False)
    average_cost: float
    airtime: float
    cost_error_bound: float

    @property
    def optimal_age(self) -> float:
        """The average age of the policy with the least cost."""
        return self.optimal_cost if self.link.costs_age else solution_of(self.link).average_age

    @property
    def why_infinite(self) -> str | None:
        """In words, if the average cost is infinite."""
        if self.average_cost < math.inf:
            return None
        if not self._occupancy.stall_chance:
            return "long waits are too common for this penalty"
        changes, arrivals = self._occupancy.changes, len(self._occupancy.chain.graph.arrivals)
        idle = changes.cell < arrivals
        at_old_ages = dict(zip(changes.cell[idle], changes.chance[idle], strict=True))
        if any(at_old_ages.values()):
            return "it can go on dropping each update for a newer one, and never finish any"
        return f"from age {changes.age[idle].max(initial=1):,} on, an idle link skips every arrival"

    @cached_property
    def age_distribution(self) -> AgeDistribution:
        """The share of slots at each age."""
        return age_distribution(self._occupancy)

    def quantile(self, level: float) -> float:
        """The least age that a share `level` of slots does not exceed."""
        return self.age_distribution.quantile(level)

    def exceeds(self, deadline: float) -> float:
        """The share of slots whose age is above `deadline`."""
        return self.age_distribution.exceeds(deadline)

    @cached_property
    def departures(self) -> list[Departure]:
        """The states in which the policy loses to the optimum, costliest first.

        Their shares add up to 1. Empty if the policy is optimal or its cost is infinite.
        """
        if not 0 < self._excess < math.inf:
            return []
        return find_departures(optimum_of(self.link).values, self._occupancy, self._excess)

    def _valued_policy(self) -> PolicyLike:
        """The policy itself, since its values reach ages that its score did not."""
        if (policy := kept_by(self).get("policy")) is not None:
            again = measure(policy, self._occupancy.chain).average_cost
            if again == self.average_cost or abs(again - self.average_cost) <= 1e-9 * abs(again):
                return policy
        raise ValueError("the policy has changed or was not pickled; evaluate it again")

    def _own(self) -> Estimate:
        return Estimate(self.average_cost, self.cost_error_bound)

    def _optimum(self) -> Estimate:
        return _optimum(self.link)

    def _base(self) -> Estimate:
        return _base(self.link)


def evaluate(policy: PolicyLike, link: Link, *, deterministic: bool = True) -> Evaluation:
    """See `aoi_gym.evaluate`."""
    chain = build_chain(link)
    warn_if_trained_elsewhere(policy, link)
    checked = checked_policy(policy, deterministic)
    found = Evaluation(link, *measure(checked, chain))
    kept_by(found)["policy"] = checked
    return found


@lru_cache(maxsize=256)
def _optimum(link: Link) -> Estimate:
    cost, (low, high) = optimum_of(link)[:2]
    return Estimate(cost, high - low if cost < math.inf else 0.0)


@lru_cache(maxsize=256)
def _base(link: Link) -> Estimate:
    return min(evaluate(rule, link)._own() for rule in (AlwaysSkip(), AlwaysSwitch()))
