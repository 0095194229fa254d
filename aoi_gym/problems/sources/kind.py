"""The interface to a `MultiSourceLink`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from aoi_gym.link import stored_link
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.problems.base import SIMULATED_SLOTS, Kind, Parameter
from aoi_gym.problems.sources import exact, relaxation, simulation
from aoi_gym.problems.sources.asking import source_asker
from aoi_gym.problems.sources.caps import TOLERANCE, is_within_reach
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.ranking import MaxAgeFirst, RandomSource, RoundRobin, WhittleIndex
from aoi_gym.problems.sources.rule_slice import slice_in_words
from aoi_gym.problems.sources.starvation import Starved
from aoi_gym.simulation.scored import Losses
from aoi_gym.support.errors import AccuracyWarning, LimitError

_RULES = {
    "index": relaxation.IndexPolicy,
    "max_age_first": MaxAgeFirst,
    "round_robin": RoundRobin,
    "random_source": RandomSource,
    "whittle_index": WhittleIndex,
}
_COMPILED_SLOTS = 1_000_000
_SUITE_TOLERANCE, _LAST_RESORT = 1e-6, 1e-3
_MOST_AGES_LISTED = 6


class SeveralSources(Kind[MultiSourceLink]):
    name = "several sources"
    problem_type = MultiSourceLink
    key = "sources"
    env_id = "AoIMultiSource-v0"
    recipes = "sources"
    solve_options = ("tolerance",)
    rule_names = tuple(_RULES)
    usual_rules = ("index", "max_age_first")
    base_in_words = "serving the greatest weighted age first"
    picture_title = "Who is served when"

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> MultiSourceLink:
        sources = map(stored_link, data["sources"])
        return MultiSourceLink(sources, list(data["weights"]), data.get("names"))

    def heading(self) -> str:
        return f"Sources: {self.problem}"

    def parameters(self) -> list[Parameter]:
        (source, weight), *others = self.problem.kinds()
        if others:
            return []
        return [Parameter("sources", len(self.problem), (source, weight), f"copies of {source}")]

    @property
    def source_count(self) -> int:
        return len(self.problem)

    def baseline(self, name: str) -> PolicyLike:
        return _RULES[name](self.problem)

    def solve(self, **options: Any) -> exact.JointSolution:
        return exact.solve(self.problem, **options)

    def evaluate(self, policy: PolicyLike, **options: Any) -> exact.JointEvaluation:
        is_base = type(policy) is MaxAgeFirst and policy.link == self.problem
        if is_base and options.keys() <= {"tolerance", "deterministic"}:  # every score needs it
            return exact.usual_rule(self.problem, options.get("tolerance", TOLERANCE))
        return exact.evaluate(policy, self.problem, **options)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> dict[str, Any]:
        return simulation.simulate_each(policies, self.problem, **options)

    def losses(self) -> Losses:
        from aoi_gym.problems.losses import JointLosses

        return JointLosses(self.solve())

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        return source_asker(policy, self.problem, deterministic)

    def fixed_rule(self) -> PolicyLike:
        return self.baseline("max_age_first")

    def base_cost(self) -> float:
        return exact.usual_rule(self.problem, TOLERANCE).average_cost

    def lower_bound(self) -> float:
        return relaxation.lower_bound(self.problem)

    def is_solvable(self) -> bool:
        return is_within_reach(self.problem)

    def require_scorable(self) -> None:
        self.baseline("index")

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

    def slots_to_simulate(self, *policies: PolicyLike) -> int:
        link = self.problem
        with warnings.catch_warnings(action="ignore"):  # scoring gives the same ones
            compiled = all(
                simulation.runs_compiled(source_asker(policy, link), link) for policy in policies
            )
        return _COMPILED_SLOTS if compiled else SIMULATED_SLOTS

    def details(self, result: Any) -> dict[str, Any]:
        details = {"source_ages": result.source_ages}
        if isinstance(result, exact.JointSolution):
            details |= {"caps": result.caps, "cap_cost": result.cap_cost}
        return details

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        ages, names = details["source_ages"], self.problem.names
        texts = ["-" if math.isnan(age) else f"{age:.2f}" for age in ages]
        if names:
            texts = [f"{name} {text}" for name, text in zip(names, texts, strict=True)]
        listed = ", ".join(texts)
        if len(ages) > _MOST_AGES_LISTED:
            listed = f"{texts[ages.index(min(ages))]} to {texts[ages.index(max(ages))]}"
        return {"sources' average ages": listed}

    def rule_of(self, solution: exact.JointSolution) -> tuple[list[str], dict[str, Any]]:
        return slice_in_words(solution), {}

    def policy_picture(self, policy: PolicyLike, name: str) -> Any:
        from aoi_gym.plots.schedules import schedule, schedule_axes

        return schedule(policy, self.problem, axes=schedule_axes())

    def best_rule_picture(self) -> tuple[str, Any]:
        axes = self.policy_picture(self.baseline("index"), "index")
        return f"The index policy on {self.problem}", axes

    def reference_costs(self) -> dict[str, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # of its interval, which is not shown
            index = self.simulate(self.baseline("index"))
        return {"index policy": index.average_cost, "lower bound": self.lower_bound()}
