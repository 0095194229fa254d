"""The interface to a `Link`."""

import copy
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from aoi_gym.exact import evaluation, methods
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solution_cache import optimum_of, solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.link import LINK_KEYS, Link, sender_keywords, stored_link
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.policies.fixed import BASELINES, RandomSwitch, Timeout
from aoi_gym.policies.switch_asker import (
    link_asker,
    warn_if_asked_only_at_arrivals,
    warn_if_trained_elsewhere,
)
from aoi_gym.problems.base import Kind, Parameter
from aoi_gym.simulation import simulator
from aoi_gym.simulation.scored import Losses

FIGURES = (
    "average_age",
    "gap",
    "score",
    "peak_age",
    "delivery_rate",
    "preemption_rate",
    "wasted_share",
    "error_bound",
)
COST_FIGURES = ("average_cost", "airtime")
_TIMEOUT = re.compile(r"timeout_(\d{1,8})")
_AXES = {"p": "arrival probability p (a slot)", "loss": "loss probability", "price": "price"}
_IMPATIENCE = 20  # a quick score counts each question to a policy so many times


class OneSource(Kind[Link]):
    name = "one source"
    problem_type = Link
    key = None
    env_id = "AoIPreempt-v0"
    recipes = None
    solve_options = ("method", "budget")  # each learner's own recipe is for this kind
    rule_names = (*BASELINES, "random_switch", "best_timeout")
    usual_rules = tuple(BASELINES)
    base_in_words = "the better of always skip and always switch"
    picture_title = "Policy maps"
    always_exact = True

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Link:
        return stored_link(data)

    def columns(self) -> dict[str, Any]:
        """The distributions and a listed penalty are in full, as the options take them."""
        link = self.problem
        columns = {"p": link.p, "loss": link.loss, **sender_keywords(link)}
        for name, chances in (("gaps", link.gaps), ("sizes", link.sizes)):
            pairs = chances.items() if chances else []
            columns[name] = ",".join(f"{slots}:{chance!r}" for slots, chance in pairs)
        if isinstance(link.penalty, tuple):
            columns["penalty"] = ",".join(map(repr, link.penalty))
        return columns

    def parameters(self) -> list[Parameter]:
        link, words = self.problem, str(self.problem).split(" ")
        return [
            Parameter(
                axis_label=label,
                value=getattr(link, key),
                others=tuple(getattr(link, other) for other in LINK_KEYS if other != key),
                others_in_words=" ".join(word for word in words if not word.startswith(f"{key}=")),
            )
            for key, label in _AXES.items()
        ]

    @property
    def costs_age(self) -> bool:
        return self.problem.costs_age

    def known_to_learners(self) -> dict[str, Any]:
        return sender_keywords(self.problem)

    def in_decision_steps(self, envs: VectorEnv) -> VectorEnv:
        from aoi_gym.wrappers import VectorDecisionSteps

        return VectorDecisionSteps(envs)

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        from aoi_gym.wrappers import VectorScaledObservation

        return VectorScaledObservation(envs)

    def policy_of_model(self, model: Any) -> Policy:
        from aoi_gym.wrappers import BarePolicy

        return BarePolicy(model, self.problem)

    def frontier(self, least_airtime: float | None, points: int) -> Any:
        from aoi_gym.exact.budget import frontier

        return frontier(self.problem, least_airtime, points)

    def to_mdp(self, max_age: Any) -> Any:
        from aoi_gym.exact.chain.mdp import to_mdp

        return to_mdp(self.problem, max_age)

    def has_rule(self, name: str) -> bool:
        return super().has_rule(name) or bool(_TIMEOUT.fullmatch(name))

    def rule(self, name: str) -> PolicyLike:
        return solution_of(self.problem).policy if name == "optimal" else self.baseline(name)

    def baseline(self, name: str) -> Policy:
        if name == "best_timeout":
            return best_timeout(self.problem)
        if timeout := _TIMEOUT.fullmatch(name):
            return Timeout(int(timeout[1]))
        return RandomSwitch(0.5) if name == "random_switch" else BASELINES[name]

    def solve(self, **options: Any) -> Solution:
        return methods.solve(self.problem, **options)

    def evaluate(self, policy: PolicyLike, **options: Any) -> evaluation.Evaluation:
        return evaluation.evaluate(policy, self.problem, **options)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> dict[str, Any]:
        return simulator.simulate_each(policies, self.problem, **options)

    def losses(self) -> Losses:
        from aoi_gym.problems.losses import LinkLosses

        return LinkLosses(self.problem)

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        warn_if_trained_elsewhere(policy, self.problem)
        warn_if_asked_only_at_arrivals(policy, in_order)
        return link_asker(policy, deterministic, in_order)

    def fixed_rule(self) -> PolicyLike:
        return BASELINES["shortest_remaining"]

    def base_cost(self) -> float:
        rules = (BASELINES["always_skip"], BASELINES["always_switch"])
        return min(self.evaluate(rule).average_cost for rule in rules)

    def require_scorable(self) -> None:
        optimum_of(self.problem)

    def evaluate_quickly(self, policy: Policy) -> evaluation.Evaluation:
        impatient = copy.copy(policy)
        impatient.query_cost *= _IMPATIENCE
        return self.evaluate(impatient)

    def cost_in_suite(self, policy: PolicyLike) -> float:
        found = self.evaluate(policy)
        if found.why_infinite:
            warnings.warn(f"the score is -inf: {found.why_infinite}", stacklevel=3)
        return found.average_cost

    def figures(
        self, policy: PolicyLike, known: Any = None, slots: int | None = None, **options: Any
    ) -> dict[str, Any]:
        found = known or self.evaluate(policy, **options)
        names = (*FIGURES, *COST_FIGURES, "optimal_age", "optimal_cost")
        return {name: getattr(found, name) for name in names}

    def policy_picture(self, policy: PolicyLike, name: str) -> Any:
        from aoi_gym.envs.rendering.style import new_axes
        from aoi_gym.plots.policies import comparison_layout, policy_comparison

        axes = new_axes(*comparison_layout(self.problem))
        return policy_comparison(policy, self.problem, name, axes)

    def best_rule_picture(self) -> tuple[str, Any]:
        from aoi_gym.envs.rendering.style import narrow_axes
        from aoi_gym.plots.policies import add_map_legend, policy_map

        ax = policy_map(self.rule("optimal"), self.problem, ax=narrow_axes())
        add_map_legend(ax)
        return f"The optimal policy on {self.problem}", ax

    def curve_picture(self, curve: Any, name: str) -> Any:
        from aoi_gym.envs.rendering.style import new_axes
        from aoi_gym.plots import learning_curve

        steps, slots, costs, _, _ = np.array(curve, float).T
        if np.isnan(slots).any():  # the run was begun before slots were stored
            return learning_curve(steps, costs, self.problem, name, new_axes())
        return super().curve_picture(curve, name)
