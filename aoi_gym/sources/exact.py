"""`solve` and `evaluate` for a few sources."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.sources.asking import Asker, acting, option_chances
from aoi_gym.sources.batch import Batch
from aoi_gym.sources.caps import TOLERANCE, first_caps, past_cap, raised, require_small
from aoi_gym.sources.joint import Joint
from aoi_gym.sources.link import MultiSourceLink
from aoi_gym.sources.occupancy import age_shares
from aoi_gym.sources.optimum import JointPolicy, find_optimum
from aoi_gym.sources.ranking import MaxAgeFirst
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError, LimitError

MAX_QUERIES = 400_000_000
_RETRIES = 3
_PATIENCE = 500  # slots
_ROUGH = 1e-4  # is enough at caps that only serve to learn the tails


@dataclass(frozen=True)
class JointSolution:
    """The optimum of a link with several sources.

    Attributes:
        average_cost: The least long-run average of the weighted penalties.
        bounds: The low one is certain. The high one adds twice `cap_cost`, which is an estimate.
        source_ages: Each source's average age. NaN where a bounded penalty leaves that open.
        caps: The age at which each source's state stops.
        cap_cost: What the ages past those would add.
        iterations: Passes over the ages.
    """

    link: MultiSourceLink
    average_cost: float
    bounds: tuple[float, float]
    policy: JointPolicy
    source_ages: tuple[float, ...]
    caps: tuple[int, ...]
    cap_cost: float
    iterations: int


@dataclass(frozen=True)
class JointEvaluation:
    """A policy's long-run figures on a link with several sources, from the reset state.

    Attributes:
        source_ages: Each source's average age.
        caps: The policy is not asked about older ages.
        cap_cost: An estimate of how much those can change `average_cost`.
    """

    link: MultiSourceLink
    average_cost: float
    source_ages: tuple[float, ...]
    caps: tuple[int, ...]
    cap_cost: float
    tolerance: float

    @property
    def average_age(self) -> float:
        """The plain mean of `source_ages`."""
        return sum(self.source_ages) / len(self.source_ages)

    @property
    def optimal_cost(self) -> float:
        return _optimal_cost(self.link, self.tolerance)

    @property
    def gap(self) -> float:
        """The cost over the optimum, less 1."""
        best = self.optimal_cost
        return self.average_cost / best - 1 if best else math.inf if self.average_cost else 0.0

    @property
    def score(self) -> float | None:
        """0 at `MaxAgeFirst` and 1 at the optimum; None if those are one."""
        base, best = usual_rule(self.link, self.tolerance).average_cost, self.optimal_cost
        apart = base - best > 100 * self.tolerance * base
        return (base - self.average_cost) / (base - best) if apart else None


def solve(link: MultiSourceLink, *, tolerance: float = TOLERANCE) -> JointSolution:
    caps, passes, accuracy = first_caps(link, tolerance, True), 0, max(_ROUGH, tolerance)
    known = None
    while True:
        joint = Joint.of(link, caps)
        best = find_optimum(link, caps, joint, accuracy, known)
        found = _measured(link, caps, joint, best.chances, accuracy, tolerance, True)
        passes += best.passes
        if found.caps == caps and accuracy <= tolerance:
            bounds = max(best.cost - best.error, 0.0), best.cost + best.error + 2 * found.doubt
            return JointSolution(
                link, best.cost, bounds, best.policy, found.ages, tuple(caps), found.doubt, passes
            )
        require_small(link, found.caps)
        caps, accuracy, known = found.caps, tolerance, (best.cost, best.idle)
        del best, joint


def evaluate(
    policy: Any,
    link: MultiSourceLink,
    *,
    tolerance: float = TOLERANCE,
    deterministic: bool = True,
    most_queries: int = MAX_QUERIES,
) -> JointEvaluation:
    asker = Asker(acting(policy, link, deterministic), link)
    caps, was_played, retries = first_caps(link, tolerance, False), False, 0
    while True:
        joint = Joint.of(link, caps)
        chances = option_chances(asker, link, caps, joint, most_queries)
        try:
            found = _measured(link, caps, joint, chances, tolerance, tolerance, False)
        except ConvergenceError:
            # What a policy happens to do at its caps can trap the capped chain, and not the link.
            if (retries := retries + 1) > _RETRIES:
                raise
            found = _Measured(math.nan, (), math.inf, [cap + cap // 2 for cap in caps])
        if found.caps == caps:
            return JointEvaluation(link, found.cost, found.ages, (*caps,), found.doubt, tolerance)
        if found.doubt == math.inf and not was_played:
            _require_all_served(asker, link)
            was_played = True
        require_small(link, caps := found.caps)
        del chances, joint


class Starved(LimitError):
    """A policy seldom or never serves one of the sources."""

    @classmethod
    def check(cls, link: MultiSourceLink, ages: Sequence[int]) -> None:
        for index, (source, age) in enumerate(zip(link.sources, ages, strict=True)):
            if age > _patience(source):
                raise cls(
                    f"source {index} is seldom or never served before age {age:,}, so the cost "
                    "may be infinite; use simulate"
                )


def _patience(source: Link) -> int:
    return _PATIENCE + 10 * source.max_size + int(100 * source.mean_gap / (1 - source.loss))


def _require_all_served(asker: Asker, link: MultiSourceLink) -> None:
    """A short run finds what doubling the caps would take minutes to."""
    batch, rng = Batch.started(link, 16, 0), np.random.default_rng(0)
    for _ in range(min(2 * max(map(_patience, link.sources)), 10_000)):
        batch.step(asker.drawn(batch.observations(), rng), batch.all)
    Starved.check(link, batch.states["age"].max(axis=0).tolist())


class _Measured(NamedTuple):
    cost: float
    ages: tuple[float, ...]
    doubt: float
    caps: list[int]  # the same, if they were high enough


def _measured(
    link: MultiSourceLink,
    caps: list[int],
    joint: Joint,
    chances: Array,
    accuracy: float,
    tolerance: float,
    is_optimum: bool,
) -> _Measured:
    shares = age_shares(link, caps, joint, chances, accuracy / 30)
    cost, ages, doubts, age = 0.0, [], [], Penalty.of("age")
    penalties = [Penalty.of(source.penalty) for source in link.sources]
    for own, penalty, weight, cap in zip(shares, penalties, link.weights, caps, strict=True):
        values = np.arange(cap - len(own) + 1, cap + 1)
        cost += weight * float(own @ penalty.at(values))
        mean, older = float(own @ values), past_cap(age, own, cap)
        ages.append(mean if older <= 1000 * tolerance * mean else math.nan)
        # Another policy may act otherwise past the cap, even where the penalty has settled.
        unasked = 0.0 if is_optimum else older * float(penalty.at(cap)) / cap
        doubts.append(weight * max(past_cap(penalty, own, cap), unasked))
    allowed = tolerance * cost / len(link) + 1e-300
    higher = [
        raised(cap, own, penalty, doubt / allowed)
        for cap, own, penalty, doubt in zip(caps, shares, penalties, doubts, strict=True)
    ]
    Starved.check(
        link, [cap * (doubt == math.inf) for cap, doubt in zip(caps, doubts, strict=True)]
    )
    return _Measured(cost, tuple(ages), sum(doubts), higher)


@lru_cache(maxsize=64)
def _optimal_cost(link: MultiSourceLink, tolerance: float) -> float:
    return solve(link, tolerance=tolerance).average_cost


@lru_cache(maxsize=64)
def usual_rule(link: MultiSourceLink, tolerance: float) -> JointEvaluation:
    """The figures of `MaxAgeFirst`, at which the score is 0."""
    return evaluate(MaxAgeFirst(link), link, tolerance=tolerance)
