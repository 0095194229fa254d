"""The interface to a `Fleet`."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, PolicyLike
from aoi_gym.problems.base import Kind, Problem, Runs
from aoi_gym.problems.fleet import exact, settling, simulation
from aoi_gym.problems.fleet.asking import fleet_asker
from aoi_gym.problems.fleet.batch import within_channels
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.fleet.product import MAX_MEMBERS
from aoi_gym.problems.fleet.rules import FleetIndexPolicy
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.stored import require_code, warn_if_changed
from aoi_gym.simulation.scored import Losses
from aoi_gym.simulation.statistics import Settings
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite
from aoi_gym.support.row_index import RowIndex

_QUICK_TOLERANCE, _SUITE_TOLERANCE = 1e-4, 1e-6
_QUICK_STATES = 500_000
_ROOM_TO_RISE = 1.8  # by which the first caps usually must


class ManyModels(Kind[Fleet]):
    name = "a fleet"
    problem_type = Fleet
    key = "members"
    env_id, env_keyword = "AoIFleet-v0", "fleet"
    solve_options = evaluate_options = ("tolerance",)
    rule_names = usual_rules = ("index", *exact.BASELINES)
    fixed_rule = "greatest_cost_first"

    def __init__(self, problem: Fleet) -> None:
        super().__init__(problem)
        self._yardstick = exact.Yardstick(problem)
        self.simulated_slots = min(max(2_000_000 // len(problem), 4000), self.simulated_slots)

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Fleet:
        return Fleet.from_dict(data)

    def named_again(self, problem: Problem | None) -> Fleet:
        """A model stands for all the members."""
        stored = self.problem
        if isinstance(problem, Model):
            problem = Fleet([problem] * len(stored), stored.channels, stored.weights)
        named = problem or stored
        if not isinstance(named, Fleet) or named != stored:
            raise ValueError(f"the run is for {stored}, not {named}; name that fleet")
        for (earlier, _), (model, _) in zip(stored.groups()[0], named.groups()[0], strict=True):
            warn_if_changed(earlier, require_code(model))
        return named

    def baseline(self, name: str) -> PolicyLike:
        return self._index if name == "index" else exact.BASELINES[name](self.problem)

    def solve(self, tolerance: float | None = None) -> exact.FleetSolution:  # type: ignore[override]
        return self._yardstick.solve(tolerance)

    def evaluate(  # type: ignore[override]
        self, policy: PolicyLike, deterministic: bool = True, tolerance: float = exact.TOLERANCE
    ) -> exact.FleetEvaluation:
        found = exact.evaluate(policy, self._yardstick, tolerance, deterministic)
        self._yardstick.tolerance = min(tolerance, _SUITE_TOLERANCE)  # its optimum need be no finer
        return found

    def evaluate_quickly(self, policy: Any) -> exact.FleetEvaluation:
        self._yardstick.tolerance = _SUITE_TOLERANCE
        return exact.evaluate(policy, self._yardstick, _QUICK_TOLERANCE, most_states=_QUICK_STATES)

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return simulation.simulate_each(policies, self.problem, Settings(**options))

    def losses(self) -> Losses:
        return FleetLosses(self.solve())

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        return fleet_asker(policy, self.problem, deterministic)

    def base_cost(self) -> float:
        return self._yardstick.base.cost

    def lower_bound(self) -> float:
        return self._yardstick.relaxed.best.value

    def is_solvable(self, quickly: bool = False) -> bool:
        if len(self.problem) > MAX_MEMBERS:
            return False
        try:
            relaxed = self._yardstick.relaxed
            caps = settling.first_caps(relaxed)
            likely = [{at: int(_ROOM_TO_RISE * cap) for at, cap in own.items()} for own in caps]
            settling.product_at(relaxed, likely)
        except (LimitError, ConvergenceError):
            return False
        return True

    def cost_in_suite(self, policy: PolicyLike) -> float:
        try:
            return self.evaluate(policy, tolerance=_SUITE_TOLERANCE).average_cost
        except MayBeInfinite as error:
            warnings.warn(f"the score is taken as -inf: {error}", AccuracyWarning, stacklevel=3)
            return math.inf

    @cached_property
    def _index(self) -> FleetIndexPolicy:
        return FleetIndexPolicy(self.problem, self._yardstick.relaxed)


class FleetLosses(Losses):
    """Its actions are the joint ones."""

    def __init__(self, solution: exact.FleetSolution) -> None:
        found = solution._found
        assert found.solved is not None
        self._product, self._channels = found.product, solution.link.channels
        self._losses = np.stack(list(found.product.action_values(found.solved.values)), axis=-1)
        self._losses -= self._losses.min(axis=-1, keepdims=True)
        self._joint = RowIndex.of(np.array(found.product.actions))
        self.optimum, self.error = solution.average_cost, solution.bounds[1] - solution.bounds[0]
        self.mean_age = max((cap / 4 for caps in solution.caps for cap in caps.values()), default=1)

    def by_action(self, observations: Array) -> Array:
        return self._losses[self._product.rows_of(observations.astype(np.int64))]

    def numbered(self, actions: Array) -> Array:
        return self._joint.find(within_channels(actions, self._channels))

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array:
        product, played = self._product, within_channels(actions, self._channels)
        rows = product.rows_of(observations.astype(np.int64))
        members = zip(product.weights, product.tables, rows, played.T, strict=True)
        return costs - sum(weight * own.costs[at, action] for weight, own, at, action in members)
