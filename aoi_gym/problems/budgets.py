"""`evaluate` with a budget: a policy beside the optimum that keeps to it."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from aoi_gym.problems import Kind, kind_of
from aoi_gym.support.errors import MayBeInfinite
from aoi_gym.support.scores import Compared, Estimate

_SLACK = 1 + 1e-7  # a usage this far above the budget is within it


def usage_in(result: Any) -> float:
    """A model's usage, or a link's airtime."""
    return result.airtime if hasattr(result, "airtime") else result.usage


@dataclass(frozen=True)
class BudgetEvaluation(Compared):
    """A policy's figures, where `optimal_cost`, `gap` and `score` are those within a budget.

    The score is 0 at the best baseline that keeps to the budget. It is None if none does, or if the
    policy overspends. Its gap may then be negative.

    Attributes:
        link, budget: As they were given.
        average_cost: The policy's.
        usage: Its mean usage, or on a link its airtime.
        overspends: Whether that is above the budget.
        evaluation: What `evaluate` gives without the budget. Its figures can be read here too.
    """

    link: Any
    budget: float
    average_cost: float
    usage: float
    overspends: bool
    evaluation: Any = field(repr=False)
    _best: Estimate = field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("evaluation", "departures", "optimal_age"):
            raise AttributeError(f"a result within a budget has no {name}")
        return getattr(self.evaluation, name)

    @property
    def score(self) -> float | None:
        """1 is optimal within the budget, and 0 the best baseline that keeps to it."""
        return None if self.overspends else super().score

    @property
    def _excess(self) -> float:
        return self._own().above(self._best) if self.overspends else super()._excess

    def _own(self) -> Estimate:
        return self.evaluation._own()

    def _optimum(self) -> Estimate:
        return self._best

    def _base(self) -> Estimate:
        return self._best_baseline

    @cached_property
    def _best_baseline(self) -> Estimate:
        kind, costs = kind_of(self.link), [Estimate(math.inf)]
        for name in kind.usual_rules:
            with suppress(MayBeInfinite), warnings.catch_warnings(action="ignore"):
                found: Any = kind.evaluate(kind.baseline(name))
                if usage_in(found) <= self.budget * _SLACK:
                    costs.append(found._own())
        return min(costs)


def within_budget(kind: Kind[Any], policy: Any, budget: float, **options: Any) -> BudgetEvaluation:
    """It warns if the policy overspends."""
    if "budget" not in kind.solve_options:
        raise TypeError(f"evaluate takes no budget for {kind.name}; it needs a Link or a Model")
    tolerance = {name: value for name, value in options.items() if name == "tolerance"}
    best = kind.solve(budget=budget, **tolerance)
    found = kind.evaluate(policy, **options)
    if overspends := (usage := usage_in(found)) > budget * _SLACK:
        warnings.warn(
            f"this policy overspends: it uses {usage:.6g}, and the budget is {budget:g}. So it has "
            "no score",
            stacklevel=3,
        )
    error = best.bounds[1] - best.bounds[0] + (_SLACK - 1) * abs(best.average_cost) / 10
    optimum = Estimate(best.average_cost, error)
    cost, overspends = found.average_cost, bool(overspends)
    return BudgetEvaluation(kind.problem, budget, cost, usage, overspends, found, optimum)
