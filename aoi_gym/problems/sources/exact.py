"""`solve` and `evaluate` for a few sources."""

import math
import warnings
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.scoring.horizon import NEGLIGIBLE
from aoi_gym.link import AGE_LIMIT
from aoi_gym.penalty import Penalty
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.sources.asking import actor_of, option_chances, source_asker
from aoi_gym.problems.sources.caps import TOLERANCE, first_caps, past_cap, raised, require_small
from aoi_gym.problems.sources.joint import Joint
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.occupancy import age_shares
from aoi_gym.problems.sources.optimum import JointPolicy, find_optimum
from aoi_gym.problems.sources.ranking import MaxAgeFirst
from aoi_gym.problems.sources.starvation import (
    Starved,
    find_trap,
    oldest_likely,
    patience,
    warn_of_a_far_trap,
)
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError
from aoi_gym.support.scores import Compared, Estimate

MAX_QUERIES = 400_000_000
_RETRIES = 3
_SAMPLED_AGES = 64  # past the cap of a source that is given up
_ROUGH = 1e-4  # is enough at caps that only serve to learn the tails


@dataclass(frozen=True)
class JointSolution:
    """The optimum of a link with several sources.

    Attributes:
        average_cost: The least long-run average of the weighted penalties.
        policy: A policy that reaches it.
        bounds: The low one is certain. The high one adds twice `cap_cost`, which is an estimate.
        source_ages: Each source's average age. It is `inf` for a source that is given up, and NaN
            where a bounded penalty leaves it open.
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

    @property
    def is_proven(self) -> bool:
        """Whether both `bounds` are certain, because the caps leave nothing out."""
        return self.cap_cost == 0


@dataclass(frozen=True)
class JointEvaluation(Compared):
    """A policy's long-run figures on a link with several sources, from the reset state.

    The `score` is 0 at `MaxAgeFirst`.

    Attributes:
        source_ages: Each source's average age; `inf` for one that the policy gives up.
        caps: Older ages are only searched for a state from which a source is never served.
        cap_cost: An estimate of how much those can change `average_cost`.
        tolerance: The relative error that was allowed.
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

    def _own(self) -> Estimate:
        return Estimate(self.average_cost, self.tolerance * self.average_cost)

    def _optimum(self) -> Estimate:
        cost = _optimal_cost(self.link, self.tolerance)
        return Estimate(cost, self.tolerance * cost)

    def _base(self) -> Estimate:
        cost = usual_rule(self.link, self.tolerance).average_cost
        return Estimate(cost, 100 * self.tolerance * cost)


def solve(link: MultiSourceLink, *, tolerance: float = TOLERANCE) -> JointSolution:
    caps, passes, accuracy = first_caps(link, tolerance, True), 0, max(_ROUGH, tolerance)
    known = None
    while True:
        joint = Joint.of(link, caps)
        best = find_optimum(link, caps, joint, accuracy, known)
        shares = age_shares(link, caps, joint, best.chances, accuracy / 30)
        found = _measured(link, caps, shares, tolerance, settled=range(len(link)))
        passes += best.passes
        if found.caps == caps and accuracy <= tolerance:
            if (
                not abs(found.cost - best.cost)
                <= best.error + 1000 * tolerance * best.cost + 1e-300
            ):
                raise ConvergenceError(
                    f"on {link} the solver found {best.cost:.10g}, but its policy costs "
                    f"{found.cost:.10g}; use a milder penalty, or IndexPolicy"
                )
            bounds = max(best.cost - best.error, 0.0), best.cost + best.error + 2 * found.cap_cost
            return JointSolution(
                link=link,
                average_cost=best.cost,
                bounds=bounds,
                policy=best.policy,
                source_ages=found.ages,
                caps=tuple(caps),
                cap_cost=found.cap_cost,
                iterations=passes,
            )
        require_small(link, found.caps)
        caps, accuracy, known = found.caps, tolerance, (best.cost, best.idle)
        del best, joint


def evaluate(
    policy: PolicyLike,
    link: MultiSourceLink,
    *,
    tolerance: float = TOLERANCE,
    deterministic: bool = True,
    most_queries: int = MAX_QUERIES,
) -> JointEvaluation:
    asker, caps = source_asker(policy, link, deterministic), first_caps(link, tolerance, False)
    searched, has_rare_trap, retries = [0] * len(link), False, 0
    oldest = oldest_likely(link)
    while True:
        require_small(link, caps)
        joint = Joint.of(link, caps)
        chances = option_chances(asker, link, caps, joint, most_queries)
        if any(old > known for old, known in zip(oldest, searched, strict=True)):
            trap, searched = find_trap(asker, link, oldest), [age * 5 // 4 for age in oldest]
            if trap and trap.after_bad_luck:
                caps = [max(cap, age + 2) for cap, age in zip(caps, trap.ages, strict=True)]
                has_rare_trap = True
                continue
        try:
            shares = age_shares(
                link=link,
                caps=caps,
                joint=joint,
                chances=chances,
                tolerance=tolerance / 30,
                has_rare_trap=has_rare_trap,
            )
        except ConvergenceError:
            # What a policy happens to do at its caps can trap the capped chain, and not the link.
            if (retries := retries + 1) > _RETRIES:
                raise
            caps = [cap + cap // 2 for cap in caps]
            continue
        given_up = [
            index
            for index in _held_at_cap(link, shares)
            if _stays_the_same(
                asker=asker,
                link=link,
                caps=caps,
                joint=joint,
                source=index,
                most_queries=most_queries,
            )
        ]
        found = _measured(link, caps, shares, tolerance, settled=given_up)
        oldest = [_oldest_likely(by_age, cap) for by_age, cap in zip(shares, caps, strict=True)]
        if found.caps == caps and all(a <= b for a, b in zip(oldest, searched, strict=True)):
            break
        caps = found.caps
        del chances, joint
    if given_up and not isinstance(actor_of(asker), JointPolicy):
        warnings.warn(
            f"the policy gives up {link.name_of(given_up[0])}. The result takes it to act at all "
            f"older ages as at age {caps[given_up[0]]:,}, which held at a sample of them",
            AccuracyWarning,
            stacklevel=3,
        )
    warn_of_a_far_trap(asker, link, caps)
    return JointEvaluation(
        link=link,
        average_cost=found.cost,
        source_ages=found.ages,
        caps=(*caps,),
        cap_cost=found.cap_cost,
        tolerance=tolerance,
    )


def _held_at_cap(link: MultiSourceLink, shares: list[Array]) -> list[int]:
    """The sources with a bounded penalty that the capped chain never serves at their cap."""
    return [
        index
        for index, (source, by_age) in enumerate(zip(link.sources, shares, strict=True))
        if Penalty.of(source.penalty).settles_at and by_age[-2] < 1e-4 * by_age[-1]
    ]


def _stays_the_same(
    asker: Asker,
    link: MultiSourceLink,
    caps: list[int],
    joint: Joint,
    source: int,
    most_queries: int,
) -> bool:
    """Whether the policy acts at a sample of that source's older ages as it does at the cap."""
    ages = np.unique(np.geomspace(caps[source], AGE_LIMIT, _SAMPLED_AGES).round().astype(int))
    tables = (
        option_chances(
            asker=asker,
            link=link,
            caps=caps,
            joint=joint,
            most_queries=most_queries,
            past_cap=(source, a),
        )
        for a in ages
    )
    at_cap = next(tables)
    return all(np.allclose(table, at_cap, rtol=0, atol=1e-9) for table in tables)


def _oldest_likely(shares: Array, cap: int) -> int:
    """The age at which the tail past the cap becomes negligible, if it keeps its rate of decay."""
    capped, entering = shares[-1], shares[-2]
    if capped <= NEGLIGIBLE or entering < 1e-4 * capped:
        return cap
    further = math.log(capped / NEGLIGIBLE) / math.log1p(entering / capped)
    return cap + math.ceil(min(further, 4 * cap))


class _Measured(NamedTuple):
    cost: float
    ages: tuple[float, ...]
    cap_cost: float
    caps: list[int]  # the same, if they were high enough


def _measured(
    link: MultiSourceLink,
    caps: list[int],
    shares: list[Array],
    tolerance: float,
    settled: Container[int],
) -> _Measured:
    """Past the caps of the `settled` sources, the policy is known to act as it does at them."""
    cost, ages, cap_costs, age = 0.0, [], [], Penalty.of("age")
    penalties = [Penalty.of(source.penalty) for source in link.sources]
    for index, (by_age, penalty, cap) in enumerate(zip(shares, penalties, caps, strict=True)):
        weight = link.weights[index]
        values = np.arange(cap - len(by_age) + 1, cap + 1)
        cost += weight * float(by_age @ penalty.at(values))
        mean, older = float(by_age @ values), past_cap(age, by_age, cap)
        unknown = math.inf if by_age[-1] > 0.5 and by_age[-2] < 1e-9 else math.nan
        ages.append(mean if older <= 1000 * tolerance * mean else unknown)
        # Another policy may act otherwise past the cap, even where the penalty has settled.
        unasked = 0.0 if index in settled else older * float(penalty.at(cap)) / cap
        cap_costs.append(weight * max(past_cap(penalty, by_age, cap), unasked))
        if (
            cap_costs[-1] == math.inf
            and not penalty.settles_at
            and cap > patience(link.sources[index])
        ):
            raise Starved(f"{link.name_of(index)} is seldom or never served before age {cap:,}")
    allowed = tolerance * cost / len(link) + 1e-300
    higher = [
        raised(cap, by_age, penalty, cap_cost / allowed)
        for cap, by_age, penalty, cap_cost in zip(caps, shares, penalties, cap_costs, strict=True)
    ]
    return _Measured(cost, tuple(ages), sum(cap_costs), higher)


@lru_cache(maxsize=64)
def _optimal_cost(link: MultiSourceLink, tolerance: float) -> float:
    return solve(link, tolerance=tolerance).average_cost


@lru_cache(maxsize=64)
def usual_rule(link: MultiSourceLink, tolerance: float) -> JointEvaluation:
    """The figures of `MaxAgeFirst`, at which the score is 0."""
    return evaluate(MaxAgeFirst(link), link, tolerance=tolerance)
