"""A link or a model with a budget, as one problem. That makes the budget an axis of a study."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aoi_gym import PolicyLike
from aoi_gym.problems import KINDS, Kind, Problem, kind_of, stored_problem
from aoi_gym.problems.base import Optimised, Runs, average_age_of
from aoi_gym.problems.budgets import BudgetEvaluation, within_budget
from aoi_gym.support.checks import real_number
from aoi_lab.presentation.wording import wording_of
from aoi_lab.presentation.wording.base import Parameter


@dataclass(frozen=True)
class Budgeted:
    problem: Problem
    budget: float

    def __post_init__(self) -> None:
        if "budget" not in (kind := kind_of(self.problem)).solve_options:
            raise ValueError(f"a budget is for one link or a model, and not {kind.name}")
        if not real_number("budget", self.budget) > 0:
            raise ValueError(f"a budget must be above 0, got {self.budget}")

    def to_dict(self) -> dict[str, Any]:
        return {"within": self.problem.to_dict(), "budget": self.budget}

    def __str__(self) -> str:
        return f"{self.problem} within a budget of {self.budget:g}"


class WithinBudget(Kind[Budgeted]):
    """It has its views' methods too."""

    name = "a budget"
    problem_type = Budgeted
    key = "within"
    recipes = "within_a_budget"
    base_in_words = "the best baseline that keeps to the budget"

    def __init__(self, problem: Budgeted) -> None:
        super().__init__(problem)
        self._free, self._budget = kind_of(problem.problem), problem.budget
        self.rule_names, self.usual_rules = self._free.rule_names, self._free.usual_rules

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Budgeted:
        return Budgeted(stored_problem(data["within"]), data["budget"])

    def has_rule(self, name: str) -> bool:
        return self._free.has_rule(name)

    def baseline(self, name: str) -> PolicyLike:
        return self._free.baseline(name)

    def solve(self, **options: Any) -> Optimised:
        return self._free.solve(budget=self._budget, **options)

    def evaluate(self, policy: PolicyLike, **options: Any) -> BudgetEvaluation:
        return within_budget(self._free, policy, self._budget, **options)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return self._free.simulate_each(policies, **options)

    def columns(self) -> dict[str, Any]:
        free = wording_of(self._free).columns()
        return {"link": str(self._free.problem)} | free | {"budget": self._budget}

    def parameters(self) -> list[Parameter]:
        budget, free = self._budget, self._free.problem
        return [Parameter("budget", budget, free, str(free))] + [
            each._replace(
                others=(each.others, budget),
                others_in_words=f"{each.others_in_words}, budget {budget:g}",
            )
            for each in wording_of(self._free).parameters()
        ]

    def figures(self, policy: PolicyLike, *unused: Any) -> dict[str, Any]:
        """A policy that overspends gets an infinite gap, so that it is ranked last."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this policy overspends")  # its row says so
            found = self.evaluate(policy)
        return {
            "average_cost": found.average_cost,
            "average_age": average_age_of(found),
            "usage": found.usage,
            "overspends": int(found.overspends),
            "gap": float("inf") if found.overspends else found.gap,
            "score": found.score,
            "optimal_cost": found.optimal_cost,
            "interval": None,
        }

    def best_rule_picture(self) -> Any:
        from aoi_gym.plots.drawing import drawing_of

        return f"The optimum of {self.problem}", drawing_of(self._free).optimum_picture(
            self.solve()
        )


KINDS.append(f"{__name__}:WithinBudget")
