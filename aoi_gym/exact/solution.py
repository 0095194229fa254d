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
        horizon: The oldest age that the solver looked at.
        iterations: Passes over the ages.
    """

    link: Link
    average_age: float
    bounds: tuple[float, float]
    policy: ThresholdPolicy
    method: str
    horizon: int
    iterations: int

    @property
    def thresholds(self) -> Thresholds:
        return self.policy.thresholds
