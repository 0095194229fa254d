"""The interface to a `Link`."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.exact import evaluation, methods
from aoi_gym.exact.corners import Frontier
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solution_cache import optimum_of, solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.link import Link, stored_link
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, Policy, PolicyLike
from aoi_gym.policies.fixed import BASELINES, RandomSwitch, Timeout
from aoi_gym.policies.switch_asker import (
    link_asker,
    warn_if_asked_only_at_arrivals,
    warn_if_trained_elsewhere,
)
from aoi_gym.problems.base import Kind, Runs
from aoi_gym.simulation import simulator
from aoi_gym.simulation.scored import Losses
from aoi_gym.simulation.statistics import Settings
from aoi_gym.support.arrays import Array

_TIMEOUT = re.compile(r"timeout_(\d{1,8})")
_MOST_VALUES = 30_000_000
_IMPATIENCE = 20  # a quick score counts each question to a policy so many times


class OneSource(Kind[Link]):
    name = "one source"
    problem_type = Link
    key = None
    env_id = "AoIPreempt-v0"
    solve_options = ("method", "budget")
    evaluate_options = ()
    rule_names = (*BASELINES, "random_switch", "best_timeout")
    usual_rules = tuple(BASELINES)
    fixed_rule = "shortest_remaining"
    always_exact = True

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Link:
        return stored_link(data)

    def frontier(self, least_airtime: float | None, points: int) -> Frontier:
        from aoi_gym.exact.budget import frontier

        return frontier(self.problem, least_airtime, points)

    def to_mdp(self, max_age: Any) -> object:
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

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return simulator.simulate_each(policies, self.problem, Settings(**options))

    def losses(self) -> Losses:
        return LinkLosses(self.problem)

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        warn_if_trained_elsewhere(policy, self.problem)
        warn_if_asked_only_at_arrivals(policy, in_order)
        return link_asker(policy, deterministic, in_order)

    def base_cost(self) -> float:
        rules = (BASELINES["always_skip"], BASELINES["always_switch"])
        return min(self.evaluate(rule).average_cost for rule in rules)

    def evaluate_quickly(self, policy: Policy) -> evaluation.Evaluation:
        impatient = copy.copy(policy)
        impatient.query_cost *= _IMPATIENCE
        return self.evaluate(impatient)


class LinkLosses(Losses):
    def __init__(self, link: Link) -> None:
        best = optimum_of(link)
        if best.values is None:
            raise ValueError(
                f"on {link} no delivery is worth its cost, or every cost is infinite, so there are "
                "no values to score by; leave out scored=True"
            )
        self._values, self._after = best.values, np.empty((0, 0))
        self.optimum, self.error = best.average_cost, best.bounds[1] - best.bounds[0]
        self.mean_age = solution_of(link).average_age

    def by_action(self, observations: Array) -> Array:
        chain, losses = self._values.chain, np.zeros((len(observations), 2))
        graph, arrived = chain.graph, np.flatnonzero(observations[:, 3])
        age, remaining, size, arrival = observations[arrived].astype(np.int64).T
        after = self._values_up_to(int(age.max(initial=0)))
        age = np.minimum(age, len(after) - 1)
        row, column = np.divmod(
            chain.layout.cells(remaining, size, arrival)[0], len(graph.arrivals)
        )
        switching_costs = after[age, graph.start_row[column]] - after[age, row]
        if after.shape[1] > graph.places:  # a buffer holds what is skipped
            switching_costs -= after[age, graph.places + column * len(graph.rows) + row]
        losses[arrived] = np.maximum(np.column_stack((-switching_costs, switching_costs)), 0)
        return losses

    def _values_up_to(self, age: int) -> Array:
        """[age, node]. The values bend just below their horizon, so that lies well above."""
        own = self._values.horizon
        highest = max(_MOST_VALUES // len(self._values.chain.graph.slots), own)
        highest = max(min(highest, self._values.model.oldest), own)
        if len(self._after) <= min(own + age, highest):
            self._after = self._values.by_age(min(own + 2 * age, highest))
        return self._after
