"""The interface to a `MultiSourceLink`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.link import stored_link
from aoi_gym.penalty import Penalty
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.problems.base import Kind, Runs
from aoi_gym.problems.sources import exact, relaxation, simulation
from aoi_gym.problems.sources.asking import source_asker
from aoi_gym.problems.sources.caps import TOLERANCE, is_within_reach
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.ranking import MaxAgeFirst, RandomSource, RoundRobin, WhittleIndex
from aoi_gym.problems.sources.starvation import Starved
from aoi_gym.simulation.scored import Losses
from aoi_gym.simulation.statistics import Settings
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError

_RULES = {
    "index": relaxation.IndexPolicy,
    "max_age_first": MaxAgeFirst,
    "round_robin": RoundRobin,
    "random_source": RandomSource,
    "whittle_index": WhittleIndex,
}
_SUITE_TOLERANCE, _LAST_RESORT = 1e-6, 1e-3


class SeveralSources(Kind[MultiSourceLink]):
    name = "several sources"
    problem_type = MultiSourceLink
    key = "sources"
    env_id = "AoIMultiSource-v0"
    solve_options = ("tolerance",)
    evaluate_options = ("tolerance", "most_queries")
    rule_names, fixed_rule = tuple(_RULES), "max_age_first"
    usual_rules = ("index", "max_age_first")

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> MultiSourceLink:
        sources = map(stored_link, data["sources"])
        return MultiSourceLink(sources, list(data["weights"]), data.get("names"))

    def baseline(self, name: str) -> PolicyLike:
        return _RULES[name](self.problem)

    def solve(self, **options: Any) -> exact.JointSolution:
        return exact.solve(self.problem, **options)

    def evaluate(self, policy: PolicyLike, **options: Any) -> exact.JointEvaluation:
        is_base = type(policy) is MaxAgeFirst and policy.link == self.problem
        if is_base and options.keys() <= {"tolerance", "deterministic"}:  # every score needs it
            return exact.usual_rule(self.problem, options.get("tolerance", TOLERANCE))
        return exact.evaluate(policy, self.problem, **options)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return simulation.simulate_each(policies, self.problem, Settings(**options))

    def losses(self) -> Losses:
        return JointLosses(self.solve())

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        return source_asker(policy, self.problem, deterministic)

    def base_cost(self) -> float:
        return exact.usual_rule(self.problem, TOLERANCE).average_cost

    def lower_bound(self) -> float:
        return relaxation.lower_bound(self.problem)

    def is_solvable(self, quickly: bool = False) -> bool:
        return is_within_reach(self.problem)

    def evaluate_quickly(self, policy: Policy) -> exact.JointEvaluation:
        return self.evaluate(policy, tolerance=1e-4, most_queries=20_000_000)

    def cost_in_suite(self, policy: PolicyLike) -> float:
        try:
            try:
                return self.evaluate(policy, tolerance=_SUITE_TOLERANCE).average_cost
            except Starved:
                raise
            except LimitError:
                warnings.warn(
                    "the ages have such long tails that the cost is only within "
                    f"{_LAST_RESORT:.1%}",
                    AccuracyWarning,
                    stacklevel=3,
                )
                return self.evaluate(policy, tolerance=_LAST_RESORT).average_cost
        except Starved as error:
            warnings.warn(f"the score is taken as -inf: {error}", AccuracyWarning, stacklevel=3)
            return math.inf


class JointLosses(Losses):
    def __init__(self, solution: exact.JointSolution) -> None:
        self._solution = solution
        self.optimum, self.error = solution.average_cost, solution.bounds[1] - solution.bounds[0]
        self.mean_age = max(filter(math.isfinite, solution.source_ages), default=1.0)

    def by_action(self, observations: Array) -> Array:
        values = self._solution.policy.action_values(observations)
        return values - values.min(axis=1, keepdims=True)

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array:
        link, beyond = self._solution.link, np.zeros(len(observations))
        for index, (source, cap) in enumerate(zip(link.sources, self._solution.caps, strict=True)):
            penalty, ages = Penalty.of(source.penalty), observations[:, index, 0].astype(np.int64)
            beyond += link.weights[index] * (penalty.at(ages) - penalty.at(np.minimum(ages, cap)))
        return beyond
