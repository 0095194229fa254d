"""The tasks. Changing a link, a budget or how a policy is scored needs a new `VERSION`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from aoi_gym.kinds import Problem, kind_of
from aoi_gym.link import Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.sources.link import MultiSourceLink
from aoi_gym.suite.env_maker import EnvMaker

VERSION = 1
BUDGETS = (100_000, 1_000_000, 10_000_000)


class TaskResult(NamedTuple):
    """A policy's exact `score` and `average_cost`, and the `slots_used` by its learner."""

    score: float
    average_cost: float
    slots_used: int


@dataclass(frozen=True)
class Task:
    """A `link` to learn, and its `name`. A score is 1 at its `optimum` and 0 at its `base`."""

    name: str
    link: Problem

    @property
    def is_single_source(self) -> bool:
        """Some learners take only such tasks."""
        return isinstance(self.link, Link)

    @cached_property
    def optimum(self) -> float:
        """The least average cost."""
        return kind_of(self.link).solve().average_cost

    @cached_property
    def base(self) -> float:
        """The cost of the better of always skip and always switch, or of `MaxAgeFirst`."""
        return kind_of(self.link).base_cost()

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
        if (policy := learn(make_env, make_env.slots_left, seed)) is None:
            raise TypeError("the learner returned None; return the policy that it learned")
        return self.result(policy, make_env.slots_used)

    def result(self, policy: PolicyLike, slots_used: int = 0) -> TaskResult:
        """Score a policy exactly; on several sources, to a relative 1e-6 of its cost.

        Args:
            policy: As for `aoi_gym.evaluate`.
            slots_used: Passed on.

        Returns:
            The score, which is minus infinity for a policy that can stop serving a source. A
            warning then says why.

        Raises:
            ValueError: The policy has memory or draws its own actions, or is past a limit.
        """
        cost = kind_of(self.link).cost_in_suite(policy)
        score = (self.base - cost) / (self.base - self.optimum)
        return TaskResult(min(round(score, 10) + 0.0, 1.0), cost, slots_used)  # past that is noise


_LINKS: dict[str, Problem] = {
    "paper": Link(0.07, 10),
    "mixed": Link(0.14, [5, 8]),
    "spread": Link(0.3, [2, 12]),
    "bursty": Link(gaps={1: 0.75, 20: 0.25}, sizes=[3, 6], loss=0.1),
    "buffered": Link(0.14, [5, 8], buffer=True),
    "hidden": Link(0.3, {4: 0.8, 16: 0.2}, buffer=True, hidden=True),
    "heavy-tail": Link(0.3, {4: 0.9, 40: 0.1}, hidden=True),
    "at-will": Link(1, {3: 0.6, 6: 0.3, 30: 0.1}, hidden=True),
    "deadline": Link(0.3, [2, 12], penalty="deadline:30"),
    "priced": Link(0.14, [5, 8], price=20),
    "two-sources": MultiSourceLink([Link(0.3, [2, 5]), Link(0.4, 3)], [1, 2]),
    "three-sources": MultiSourceLink(
        [Link(0.7, 1), Link(0.6, 2), Link(0.9, [1, 3], loss=0.1)], [1, 2, 1]
    ),
}
TASKS: Mapping[str, Task] = MappingProxyType({n: Task(n, link) for n, link in _LINKS.items()})
