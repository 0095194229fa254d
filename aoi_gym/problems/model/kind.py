"""The interface to a `Model`."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from aoi_gym.exact.corners import Frontier
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.policies.batch_policy import policy_of_network
from aoi_gym.problems.base import Kind, Parameter, Problem
from aoi_gym.problems.model import simulation
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.envs import ExactModelVectorEnv
from aoi_gym.problems.model.exact import evaluation, mdp, solving
from aoi_gym.problems.model.exact.caps import TOLERANCE
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.yardstick import Yardstick
from aoi_gym.problems.model.model import Model, has_usage, is_shipped
from aoi_gym.problems.model.policies import baselines_of
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.stored import (
    require_code,
    require_same_form,
    stored_model,
    warn_if_changed,
)
from aoi_gym.simulation.scored import Losses
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite
from aoi_gym.wrappers.scaled_fields import VectorScaledFields

_QUICK_TOLERANCE, _QUICK_STATES = 1e-5, 30_000
_SUITE_STATES = 100_000
_STATES_SOLVED_AT_ONCE = 60_000
_MOST_MEANS_LISTED = 4


class OwnModel(Kind[Model]):
    """It remembers the model's states and optimum, but only for as long as it lives itself.

    A model may read globals that change, so nothing is kept from one public call to the next.
    """

    name = "a model"
    problem_type = Model
    key = "model"
    env_id = "AoIModel-v0"
    recipes = "model"
    solve_options = ("budget", "price", "tolerance")
    base_in_words = "the best of the model's baselines"
    picture_title = "The action in each state"

    def __init__(self, problem: Model) -> None:
        super().__init__(problem)
        self._baselines = baselines_of(problem)
        self.rule_names, self._yardstick = tuple(self._baselines), Yardstick(problem)

    @property
    def usual_rules(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._yardstick.usual_baselines

    def fixed_rule(self) -> PolicyLike:
        return self.baseline(self.rule_names[0])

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

    def heading(self) -> str:
        return f"Model: {self.problem}"

    def parameters(self) -> list[Parameter]:
        stored = self.problem.to_dict()
        settings = stored["with"] | {"price of usage": stored["price"]}
        found = []
        for name, value in settings.items():
            others = {key: other for key, other in settings.items() if key != name}
            if isinstance(value, int | float) and not isinstance(value, bool):
                listed = ", ".join(f"{key} {other}" for key, other in others.items())
                key = (stored["model"], name, *others.items())
                found.append(Parameter(name, value, key, f"{stored['model']}, {listed}"))
        return found

    def env(self, **settings: Any) -> gym.Env:
        return gym.make(self.env_id, model=self.problem, **settings)

    def vector_env(self, count: int, **settings: Any) -> Any:
        return gym.make_vec(self.env_id, count, model=self.problem, **settings)

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return VectorScaledFields(envs)

    def policy_of_model(self, model: Any) -> Policy:
        return policy_of_network(model)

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

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> dict[str, Any]:
        return simulation.simulate_each(policies, self.problem, **options)

    def losses(self) -> Losses:
        from aoi_gym.problems.losses import ModelLosses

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
        if found.why_infinite:
            warnings.warn(f"the score is -inf: {found.why_infinite}", stacklevel=3)
        return found.average_cost

    def base_cost(self) -> float:
        return self._yardstick.base_cost()

    def require_scorable(self) -> None:
        """A model that is too large to solve is still trained on, and simulated."""
        self.is_solvable()

    def is_plainly_too_large(self) -> bool:
        return False

    def is_solvable(self) -> bool:
        try:
            self.solve()
        except (LimitError, ConvergenceError):
            return False
        return True

    def details(self, result: Any) -> dict[str, Any]:
        details = {"usage": result.usage, "means": result.means}
        if isinstance(result, solving.ModelSolution):
            details |= {"caps": result.caps, "states": result.states}
        return details

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        means = list(details["means"].items())[:_MOST_MEANS_LISTED]
        words = {f"mean {name}": f"{mean:.6g}" for name, mean in means}
        if has_usage(self.problem):
            words["usage"] = f"{details['usage']:.6g}"
        return words

    def rule_of(self, solution: solving.ModelSolution) -> tuple[list[str], dict[str, Any]]:
        structure, lines = solution.structure, []
        if solution.budget is not None:
            price = solution.shadow_price
            effect = f"acts like a further price of {price:.6g}" if price else "does not bind"
            lines.append(f"The budget of {solution.budget:g} {effect}.")
        caps = ", ".join(f"{name} {cap}" for name, cap in solution.caps.items())
        lines.append(f"States: {solution.states:,}" + (f", with the caps {caps}" if caps else ""))
        field, fields = structure.threshold_field, Slot(self.problem).fields
        others = [name for name in fields if name != field]
        thresholds = [
            {"state": dict(zip(others, values, strict=True)), "steps": steps}
            for values, steps in (structure.thresholds(field) if field else {}).items()
        ]
        return [*lines, *str(structure).splitlines()], {
            "budget": solution.budget,
            "shadow_price": solution.shadow_price,
            "monotone": structure.monotone,
            "threshold_field": field,
            "thresholds": thresholds,
        }

    def departures(self, policy: PolicyLike, top: int, **options: Any) -> list[dict[str, Any]]:
        found = self.evaluate(policy, **options).departures
        rows = [row._asdict() | {"state": row.state._asdict()} for row in found if row.state]
        return rows[:top]

    def optimum_picture(self, solution: solving.ModelSolution, view: str | None = None) -> Any:
        """`view` is such as "age,energy" or "age,elapsed,received=2"."""
        from aoi_gym.envs.rendering.style import new_axes
        from aoi_gym.plots.action_maps import action_map

        parts = [part.strip().partition("=") for part in view.split(",")] if view else []
        axes = [name for name, equals, _ in parts if not equals]
        fixed = {name: value for name, equals, value in parts if equals}
        if len(axes) > 2 or not all(value.lstrip("-").isdecimal() for value in fixed.values()):
            raise ValueError(f"cannot read the map {view!r}; write age,energy or age,energy,mode=1")
        at = {name: int(value) for name, value in fixed.items()}
        return action_map(solution, *axes, at=at, ax=new_axes())

    def policy_picture(self, policy: PolicyLike, name: str) -> Any:
        from aoi_gym.envs.rendering.style import new_axes
        from aoi_gym.plots.action_maps import action_map

        return action_map(self.solve(), policy=policy, ax=new_axes())
