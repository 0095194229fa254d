"""A task: a problem to learn, and the scale on which its policies are scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aoi_gym.link import Link
from aoi_gym.policies.base import HasMemory, NotRepeatable, PolicyLike
from aoi_gym.problems import Kind, Problem, kind_of
from aoi_gym.problems.scoring import simulate_scored
from aoi_gym.simulation.statistics import Settings
from aoi_gym.suite.env_maker import EnvMaker
from aoi_gym.suite.results import Score, TaskResult
from aoi_gym.support.errors import LimitError
from aoi_gym.support.scores import score_of
from aoi_gym.wrappers.regret import RegretRecord

_FIRST_SLOTS, _MOST_LONGER = 250_000, 8
_WANTED_PRECISION = 0.02  # of a score, either way
_LEAST_PAID, _AGES_AN_EPISODE = 0.95, 10


@dataclass(frozen=True)
class Task:
    """A `link` to learn, and its `name`. A score is 1 at its `optimum` and 0 at its `base`."""

    name: str
    link: Problem

    @property
    def is_single_source(self) -> bool:
        """Whether it is a plain `Link`. Some learners take only those."""
        return isinstance(self.link, Link)

    @cached_property
    def optimum(self) -> float:
        """The least average cost."""
        return self._kind.solve().average_cost

    @cached_property
    def base(self) -> float:
        """The cost of the best simple rule, such as always skip or `MaxAgeFirst`."""
        return self._kind.base_cost()

    @cached_property
    def fixed_rule_result(self) -> TaskResult:
        """That of a simple rule that does not learn, and so pays its own cost from the start."""
        result = self.result(
            self._kind.baseline(self._kind.fixed_rule or self._kind.usual_rules[0])
        )
        return result.with_extras(result.average_cost, result.score_interval)

    @cached_property
    def _kind(self) -> Kind[Any]:
        return kind_of(self.link)  # it may remember the optimum

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "link": self.link}

    def run(self, learn: Callable[[EnvMaker, int, int], Any], slots: int, seed: int) -> TaskResult:
        """Let a learner play, and score what it returns.

        Args:
            learn: A function of (make_env, slots, seed) that returns a policy.
            slots: The budget.
            seed: For the learner.

        Returns:
            As `result`.

        Raises:
            BudgetSpent: The learner stepped past the budget, and did not catch that.
            TypeError: It returned no policy.
        """
        make_env = EnvMaker(self.link, slots, seed)
        record = make_env._meter.regret = RegretRecord(self._kind)
        if (policy := learn(make_env, make_env.slots_left, seed)) is None:
            raise TypeError("the learner returned None; return the policy that it learned")
        make_env._meter.charge_unplayed()
        result = self.result(policy, make_env.slots_used, make_env.learning_cost)
        result.episode_slots, result.regret_curve = make_env.episode_slots, record.curve()
        return result

    def paid(self, run: TaskResult | Score) -> float | None:
        """A run's cost while learning, as a multiple of the optimum.

        None where that means nothing, because fresh starts flatter it: its episodes were shorter
        than ten of the optimum's mean ages, or it paid clearly less than the optimum.
        """
        if run.learning_cost is None or run.learning_cost < _LEAST_PAID * self.optimum:
            return None
        if run.episode_slots is not None and run.episode_slots < _AGES_AN_EPISODE * self._mean_age:
            return None
        return run.learning_cost / self.optimum

    @cached_property
    def _mean_age(self) -> float:
        return self._kind.losses().mean_age

    def result(
        self, policy: PolicyLike, slots_used: int = 0, learning_cost: float | None = None
    ) -> TaskResult:
        """Score a policy exactly, or with an interval if it has memory or is past a limit.

        Exact is to a relative 1e-6 of the cost on several sources, and 1e-5 on a model.

        Args:
            policy: As for `aoi_gym.simulate`.
            slots_used, learning_cost: Passed on.

        Returns:
            The score, which is minus infinity for a policy that can stop serving a source. A
            warning then says why.
        """
        try:
            cost, interval = self._kind.cost_in_suite(policy), None
        except (HasMemory, NotRepeatable, LimitError) as obstacle:
            cost, interval = self._simulated(policy, in_order=isinstance(obstacle, NotRepeatable))
        return TaskResult(self._score(cost), cost, slots_used).with_extras(learning_cost, interval)

    def _simulated(self, policy: PolicyLike, in_order: bool) -> tuple[float, tuple[float, float]]:
        """The cost, and the score's interval. If that is wide, a second and longer run counts."""

        def run_for(slots: int, seed: int) -> tuple[float, tuple[float, float]]:
            policies = {"the policy": policy}
            settings = Settings(slots, seed, in_order="every_slot" if in_order else False)
            (run,) = simulate_scored(self._kind, policies, settings).values()
            return run.average_cost, (self._score(run.interval[1]), self._score(run.interval[0]))

        cost, (low, high) = run_for(_FIRST_SLOTS, seed=0)
        times_too_wide = (high - low) / 2 / _WANTED_PRECISION
        if in_order or high <= 0 or times_too_wide <= 1:  # below 0, the headline counts it as 0
            return cost, (low, high)
        return run_for(round(min(1.3 * times_too_wide**2, _MOST_LONGER) * _FIRST_SLOTS), seed=1)

    def _score(self, cost: float) -> float:
        if (score := score_of(cost - self.optimum, self.base - self.optimum)) is None:
            raise ValueError(f"the base of {self.link} is optimal or infinite, so it has no scores")
        return min(round(score, 10) + 0.0, 1.0)  # past that is noise
