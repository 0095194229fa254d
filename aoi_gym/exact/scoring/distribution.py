"""The long-run distribution of the age."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.exact.chain.description import work_per_age
from aoi_gym.exact.scoring.horizon import NEGLIGIBLE
from aoi_gym.exact.scoring.occupancy import Occupancy
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import probability, real_number

_MAX_WORK = 100_000_000


@dataclass(frozen=True)
class AgeDistribution:
    """The share of slots that begin at each age.

    Attributes:
        probabilities: Indexed by age, as far as it was computed.
        rest: The share at older, finite ages; it is extended as a geometric tail.
        rest_mean: How far, on average, those ages lie past the last one in `probabilities`.
        infinite: The chance that the policy stops delivering.
    """

    probabilities: Array
    rest: float
    rest_mean: float
    infinite: float

    def exceeds(self, deadline: float) -> float:
        """The share of slots whose age is above `deadline`."""
        deadline = real_number("deadline", deadline)
        if not 0 <= deadline < math.inf:
            raise ValueError(
                f"deadline must be a finite number of slots, at least 0, got {deadline}"
            )
        past = math.floor(deadline) - (len(self.probabilities) - 1)
        if past > 0:
            return self.infinite + self.rest * math.exp(past * self._log_decay)
        listed = float(self.probabilities[math.floor(deadline) + 1 :].sum())
        return min(self.infinite + self.rest + listed, 1.0)

    def quantile(self, level: float) -> float:
        """The least age that a share `level` of slots does not exceed."""
        if probability("the quantile's level", level) == 1:
            raise ValueError("the quantile's level must be below 1, got 1; try 0.999999")
        # The slack keeps a level that is met exactly, as on a periodic link, from rounding away.
        allowed = (1 - level) * (1 + 1e-12) - self.infinite
        if allowed < 0 or not (self.rest or self.probabilities.any()):
            return math.inf
        if self.rest > allowed:
            past = math.log(allowed / self.rest) / self._log_decay
            return float(len(self.probabilities) - 1 + math.ceil(past))
        above = self.rest + np.append(np.cumsum(self.probabilities[::-1])[-2::-1], 0.0)
        return float(max((above <= allowed).argmax(), (self.probabilities > 0).argmax()))

    @property
    def _log_decay(self) -> float:
        return math.log1p(-1 / self.rest_mean) if self.rest_mean > 1 else -math.inf


def age_distribution(occupancy: Occupancy) -> AgeDistribution:
    """Each age is crossed once by every epoch that ends at or above it and began at or below."""
    chain, horizon = occupancy.chain, occupancy.horizon
    flow = occupancy.run(horizon, peaks=True)
    limit = _MAX_WORK // work_per_age(chain)
    while occupancy.closure is not None and (
        horizon < chain.sizes[-1]
        or (horizon < limit and flow.overflow.sum() > NEGLIGIBLE * occupancy.epoch_rates.sum())
    ):
        horizon = max(min(4 * horizon + 256, limit), int(chain.sizes[-1]))
        flow = occupancy.run(horizon, peaks=True)

    delivers = chain.finishes * (1 - chain.loss)
    late = 0.0
    if occupancy.closure is not None:
        visits, visit_ages = (
            occupancy.closure.steps(x)[:, 0] for x in occupancy.past_horizon(flow)
        )
        late = float(visits @ delivers)
    steps, step_ages, _ = occupancy.totals(flow)
    ended = late + np.cumsum(flow.peaks[::-1])[::-1]
    began = np.bincount(chain.size, steps * delivers, minlength=horizon + 2)
    shares = ended[: horizon + 1] - np.cumsum(began[::-1])[::-1][1 : horizon + 2]
    shares = np.maximum(shares, 0.0)
    shares[: chain.sizes[0]] = 0.0

    rest = float(np.arange(len(flow.peaks) - horizon) @ flow.peaks[horizon:])
    if occupancy.closure is not None:
        rest += float((visit_ages + visits * (chain.remaining - 1 - horizon)) @ delivers)
    mean = float(step_ages @ chain.age_weight + steps @ chain.base_cost)
    beyond = mean - float(np.arange(horizon + 1) @ shares) - horizon * rest
    rest_mean = beyond / rest if rest > 1e-9 else rest / max(ended[horizon + 1], 1e-300)
    return AgeDistribution(shares, rest, rest_mean, occupancy.stall_chance)
