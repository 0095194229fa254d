"""The interface to a `Model`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from aoi_gym.exact.corners import Frontier
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.problems.base import Kind, Problem, Runs, told_cost
from aoi_gym.problems.model import simulation
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.envs import ExactModelVectorEnv
from aoi_gym.problems.model.exact import evaluation, mdp, solving
from aoi_gym.problems.model.exact.caps import TOLERANCE
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.yardstick import Yardstick
from aoi_gym.problems.model.model import Model, is_shipped
from aoi_gym.problems.model.policies import baselines_of
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.stored import (
    require_code,
    require_same_form,
    stored_model,
    warn_if_changed,
)
from aoi_gym.simulation.scored import Losses
from aoi_gym.simulation.statistics import Settings
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite

_QUICK_TOLERANCE, _QUICK_STATES = 1e-5, 30_000
_SUITE_STATES = 100_000
_STATES_SOLVED_AT_ONCE = 60_000


class OwnModel(Kind[Model]):
    """It remembers the model's states and optimum, but only for as long as it lives itself.

    A model may read globals that change, so nothing is kept from one public call to the next.
    """

    name = "a model"
    problem_type = Model
    key = "model"
    env_id, env_keyword = "AoIModel-v0", "model"
    solve_options = ("budget", "price", "tolerance")
    evaluate_options = ("tolerance",)

    def __init__(self, problem: Model) -> None:
        super().__init__(problem)
        self._baselines = baselines_of(problem)
        self.rule_names, self._yardstick = tuple(self._baselines), Yardstick(problem)
        self.fixed_rule = self.rule_names[0]

    @property
    def usual_rules(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._yardstick.usual_baselines

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Model:
        return stored_model(data)

    def named_again(self, problem: Problem | None) -> Model:
        if problem is None:
            return require_code(self.problem)
        if not isinstance(problem, Model):
            raise TypeError(f"the run is for {self.problem}; name that model, not {problem!r}")
        require_same_form(self.problem, Slot(problem))
        warn_if_changed(self.problem, problem)
        return problem

    def baseline(self, name: str) -> PolicyLike:
        return self._baselines[name]

    def solve(  # type: ignore[override]
        self,
        budget: float | None = None,
        tolerance: float | None = None,
        price: float | None = None,
    ) -> solving.ModelSolution:
        if price is not None:
            return OwnModel(self.problem.with_price(price)).solve(budget, tolerance)
        if budget is None:
            return self._yardstick.solve(tolerance)
        return solving.solve(
            self._yardstick.space, TOLERANCE if tolerance is None else tolerance, budget
        )

    def frontier(self, least_airtime: float | None, points: int) -> Frontier:
        return solving.frontier(self._yardstick.space, least_airtime, points, TOLERANCE)

    def to_mdp(self, max_age: Any) -> mdp.ModelMDP:
        return mdp.to_mdp(self._yardstick.space, self.solve().caps if max_age is None else max_age)

    def evaluate(  # type: ignore[override]
        self, policy: PolicyLike, deterministic: bool = True, tolerance: float = TOLERANCE
    ) -> evaluation.ModelEvaluation:
        yardstick = self._yardstick
        found = evaluation.evaluate(
            policy, self._yardstick.space, yardstick, tolerance, deterministic
        )
        yardstick.tolerance = tolerance  # its optimum need be no finer
        if not is_shipped(self.problem):  # those read nothing that can change
            yardstick.prepare(_STATES_SOLVED_AT_ONCE)
        return found

    def evaluate_quickly(self, policy: Policy) -> evaluation.ModelEvaluation:
        space = StateSpace(self.problem)
        space.most_states = _QUICK_STATES + 2 * self.solve().states
        return evaluation.evaluate(policy, space, self._yardstick, _QUICK_TOLERANCE)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return simulation.simulate_each(policies, self.problem, Settings(**options))

    def losses(self) -> Losses:
        return ModelLosses(self.solve())

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        return model_asker(policy, self.problem, deterministic)

    def scored_env(self, count: int) -> Any:
        return ExactModelVectorEnv(count, self.problem, max_episode_steps=None)

    def cost_in_suite(self, policy: PolicyLike) -> float:
        self.solve()
        self._yardstick.space.require_unchanged()
        space = StateSpace(self.problem)  # a poor policy must not fill the one that is kept
        space.most_states = _SUITE_STATES
        try:
            found = evaluation.evaluate(policy, space, self._yardstick, _QUICK_TOLERANCE)
        except MayBeInfinite as error:
            warnings.warn(f"the score is taken as -inf: {error}", AccuracyWarning, stacklevel=3)
            return math.inf
        return told_cost(found)

    def base_cost(self) -> float:
        return self._yardstick.base_cost()

    def is_solvable(self, quickly: bool = False) -> bool:
        if quickly:
            return True
        try:
            self.solve()
        except (LimitError, ConvergenceError):
            return False
        return True


class ModelLosses(Losses):
    def __init__(self, solution: solving.ModelSolution) -> None:
        self._policy, self._optimum = solution.policy, solution._found.optimum
        self.optimum, self.error = solution.average_cost, solution.bounds[1] - solution.bounds[0]
        ages = [abs(solution.means[name]) for name in solution.caps]
        self.mean_age = max(filter(math.isfinite, ages), default=1.0)

    def by_action(self, observations: Array) -> Array:
        return self._optimum.losses[self._policy.rows_of(observations)]

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array:
        return costs - self._optimum.tables.costs[self._policy.rows_of(observations), actions]
