"""What a solver returns."""

from dataclasses import dataclass

from aoi_gym.link import Link
from aoi_gym.policies.threshold import ThresholdPolicy, Thresholds


@dataclass(frozen=True)
class Solution:
    """The optimum of a link.

    Attributes:
        average_age: The least long-run average age, in slots.
        bounds: (low, high), between which the true optimum and the policy's own age lie.
        policy: A policy that reaches it.
        horizon: The oldest age that the solver decided.
        complete: Whether the rule is optimal at older ages too. If not, they are too rare to
            matter within `bounds`, and thresholds that lie beyond stop at the horizon.
        iterations: Passes over the ages.
    """

    link: Link
    average_age: float
    bounds: tuple[float, float]
    policy: ThresholdPolicy
    method: str
    horizon: int
    complete: bool
    iterations: int

    @property
    def thresholds(self) -> Thresholds:
        return self.policy.thresholds
