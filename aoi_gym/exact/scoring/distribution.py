"""The long-run distribution of the age."""

import math
from dataclasses import dataclass

import numpy as np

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
    chain, horizon, closure = occupancy.chain, occupancy.horizon, occupancy.closure
    nodes, places, largest = chain.nodes, chain.graph.places, int(chain.nodes.size.max())
    flow = occupancy.run(horizon, peaks=True)
    limit = _MAX_WORK // chain.work_per_age
    while closure is not None and (
        horizon < largest
        or (horizon < limit and flow.overflow.sum() > NEGLIGIBLE * occupancy.epoch_rates.sum())
    ):
        horizon = max(min(4 * horizon + 256, limit), largest)
        flow = occupancy.run(horizon, peaks=True)

    delivering, peaks = (1 - chain.link.loss) * nodes.finishing, (1 - chain.link.loss) * flow.peaks
    end_slot = np.maximum(nodes.remaining[:, None] - chain.service.last, 0)
    late, rest = 0.0, float(np.arange(len(peaks) - horizon) @ peaks[horizon:])
    if closure is not None:
        steps, step_ages = (closure.steps(x)[:places] for x in occupancy.past_horizon(flow))
        late = float((steps * delivering).sum())
        rest += float(((step_ages + steps * (end_slot - horizon)) * delivering).sum())
    steps, _, step_ages = occupancy.totals(flow)
    ended = late + np.cumsum(peaks[::-1])[::-1]
    fresh = (nodes.size - nodes.remaining)[:, None] + end_slot + 1
    began = np.bincount(fresh.ravel(), (steps * delivering).ravel(), minlength=horizon + 2)
    shares = ended[: horizon + 1] - np.cumsum(began[::-1])[::-1][1 : horizon + 2]
    shares = np.maximum(shares, 0.0)
    shares[: chain.layout.least_age] = 0.0

    mean = float(step_ages @ chain.graph.undelivered[:places] + steps[:, 0] @ nodes.base_age)
    beyond = mean - float(np.arange(horizon + 1) @ shares) - horizon * rest
    rest_mean = beyond / rest if rest > 1e-9 else rest / max(ended[horizon + 1], 1e-300)
    return AgeDistribution(shares, rest, rest_mean, occupancy.stall_chance)
