"""What a solver returns."""

from dataclasses import dataclass
from functools import cached_property

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.scoring.figures import Figures, measure
from aoi_gym.link import Link
from aoi_gym.policies.threshold import ThresholdPolicy, Thresholds
from aoi_gym.support.moved import upgraded_by
from aoi_gym.support.values import HasValues


@dataclass(frozen=True, init=False)
class Solution(HasValues):
    """The optimum of a link.

    Attributes:
        average_cost: The least long-run average cost; by default that is the age, in slots.
        bounds: (low, high), between which the true optimum and the policy's own cost lie.
        policy: A policy that reaches it.
        method: The solver that was used.
        horizon: The oldest age that the solver decided.
        complete: Whether the rule is optimal at older ages too. If not, they are too rare to
            matter within `bounds`, and the rule there is only a sensible one.
        iterations: Passes over the ages.
        budget: The limit on airtime that it was solved for, if any.
        shadow_price: The further price at which that limit is met unforced; 0 if it does not bind.
        average_age: The policy's. As an argument it stands for `average_cost`.
    """

    __setstate__ = upgraded_by("age_as_cost")

    link: Link
    average_cost: float
    bounds: tuple[float, float]
    policy: ThresholdPolicy
    method: str
    horizon: int
    complete: bool
    iterations: int
    budget: float | None = None
    shadow_price: float = 0.0

    def __init__(
        self,
        link: Link,
        average_cost: float | None = None,
        bounds: tuple[float, float] | None = None,
        policy: ThresholdPolicy | None = None,
        method: str | None = None,
        horizon: int | None = None,
        complete: bool | None = None,
        iterations: int | None = None,
        budget: float | None = None,
        shadow_price: float = 0.0,
        *,
        average_age: float | None = None,
    ) -> None:
        required = {
            "link": link,
            "average_cost": average_cost if average_age is None else average_age,
            "bounds": bounds,
            "policy": policy,
            "method": method,
            "horizon": horizon,
            "complete": complete,
            "iterations": iterations,
        }
        for name, value in required.items():
            if value is None:
                raise TypeError(f"Solution needs the argument {name}")
        vars(self).update(required, budget=budget, shadow_price=shadow_price)

    @property
    def average_age(self) -> float:
        """The policy's mean age at the start of a slot."""
        return self.average_cost if self.link.costs_age else self._figures.average_age

    @property
    def airtime(self) -> float:
        """The share of slots in which the policy sends."""
        return self._figures.airtime

    @property
    def thresholds(self) -> Thresholds:
        """The policy's, as `ThresholdPolicy.thresholds` states them."""
        return self.policy.thresholds

    def _valued_policy(self) -> ThresholdPolicy | None:
        return self.policy if self.shadow_price else None

    @cached_property
    def _figures(self) -> Figures:
        return measure(self.policy, build_chain(self.link))
