"""`Kind`: all that training, runs, studies, the benchmark and the commands ask of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import HasMemory, InOrder, Policy, PolicyLike
from aoi_gym.policies.batch_policy import BatchPolicy
from aoi_gym.support.errors import LimitError

if TYPE_CHECKING:
    from aoi_gym.simulation.scored import Losses, ScoredSimulation

SIMULATED_SLOTS = 200_000


class Problem(Protocol):
    """It is a value: equal problems have equal hashes, and `str` tells them apart."""

    def to_dict(self) -> dict[str, Any]:
        """Its stored form, as plain JSON data."""

    def __hash__(self) -> int: ...


class Parameter(NamedTuple):
    """A number of a problem, against which a study can draw. Equal `others` make one curve."""

    axis_label: str
    value: float | None
    others: Hashable
    others_in_words: str


ProblemType = TypeVar("ProblemType", bound=Problem)


class Kind(ABC, Generic[ProblemType]):
    """A problem behind the interface. A new kind needs only the abstract methods.

    Attributes:
        name: For messages, such as "several sources".
        problem_type: The class of its problems.
        key: The key of its stored form that no other kind's has.
        env_id: Its environment, which takes the problem as the keyword `link`.
        recipes: The table of `agents/recipes.toml` that says which learners take it, and how.
        solve_options: The keywords of its `solve`.
        rule_names: The policies that `rule` knows, besides "optimal".
        usual_rules: Those that every comparison shows.
        base_in_words: The policy at which a score is 0.
        picture_title: What `policy_picture` shows.
        always_exact: Whether it refuses what it cannot score exactly, and does not simulate it.
    """

    name: ClassVar[str]
    problem_type: ClassVar[type]
    key: ClassVar[str | None]
    env_id: ClassVar[str]
    recipes: ClassVar[str | None] = "general"
    solve_options: ClassVar[tuple[str, ...]] = ()
    rule_names: tuple[str, ...]
    usual_rules: tuple[str, ...]
    base_in_words: ClassVar[str]
    picture_title: ClassVar[str] = "Policies"
    always_exact: ClassVar[bool] = False

    def __init__(self, problem: ProblemType) -> None:
        self.problem = problem

    # The stored form.

    @classmethod
    @abstractmethod
    def from_stored(cls, data: Mapping[str, Any]) -> ProblemType:
        """The problem whose `to_dict` this is."""

    def named_again(self, problem: Problem | None) -> ProblemType:
        """What to go on with, if this one is from a stored run and the user names `problem`."""
        if problem not in (None, self.problem):
            raise ValueError(f"the run is for {self.problem}, not {problem}; leave that out")
        return self.problem

    def heading(self) -> str:
        return f"Problem: {self.problem}"

    def columns(self) -> dict[str, Any]:
        """Its values for the columns of a study's tables that describe a link."""
        return {}

    def parameters(self) -> list[Parameter]:
        return []

    @property
    def costs_age(self) -> bool:
        """Whether the cost of a slot is just the age."""
        return False

    # Environments, and learning on them.

    def env(self, **settings: Any) -> gym.Env:
        return gym.make(self.env_id, link=self.problem, **settings)

    def vector_env(self, count: int, **settings: Any) -> Any:
        """The native one. Checkpoints use its `snapshot` and `restore`."""
        return gym.make_vec(self.env_id, count, link=self.problem, **settings)

    @property
    def source_count(self) -> int | None:
        """If an observation has a row for each source, their number."""
        return None

    def known_to_learners(self) -> dict[str, Any]:
        """What a learner may know besides its observations and rewards."""
        return {}

    def in_decision_steps(self, envs: VectorEnv) -> VectorEnv:
        """Passing over the slots in which there is nothing to decide."""
        return envs

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return envs

    def policy_of_model(self, model: Any) -> Policy:
        """For the bare environment, from an SB3 model that was trained behind the last two."""
        return BatchPolicy(model, model=model)

    # Baselines, the optimum and scores.

    def fixed_rule(self) -> PolicyLike:
        """A sensible policy that needs no learning, and none of the problem's probabilities."""
        return self.baseline(self.usual_rules[0])

    def has_rule(self, name: str) -> bool:
        return name == "optimal" or name in self.rule_names

    def rule(self, name: str) -> PolicyLike:
        return self.solve().policy if name == "optimal" else self.baseline(name)

    @abstractmethod
    def baseline(self, name: str) -> PolicyLike:
        """The policy of one of `rule_names`."""

    @abstractmethod
    def solve(self, **options: Any) -> Any:
        """Its result has `average_cost`, `bounds` and `policy`."""

    @abstractmethod
    def evaluate(self, policy: PolicyLike, **options: Any) -> Any:
        """Its result has `average_cost`, `optimal_cost`, `gap` and `score`."""

    @abstractmethod
    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> dict[str, Any]:
        """On identical draws, with `simulate`'s options. Each has `average_cost` and `interval`."""

    def simulate(self, policy: PolicyLike, slots: int = 10**6) -> Any:
        return self.simulate_each({"the policy": policy}, slots=slots)["the policy"]

    def losses(self) -> "Losses":
        """What each action loses by the optimum's values."""
        raise TypeError(f"there is no scored simulation for {self.name}; leave out scored=True")

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        """The policy, for the observations of `scored_env`."""
        raise TypeError(f"there is no scored simulation for {self.name}; leave out scored=True")

    def scored_env(self, count: int) -> Any:
        """A vector environment whose observations are those that `losses` takes."""
        return self.vector_env(count, max_episode_steps=-1)

    def simulate_scored(
        self,
        policies: Mapping[str, PolicyLike],
        slots: int,
        seed: int = 0,
        confidence: float = 0.95,
        deterministic: bool = True,
        in_order: InOrder = False,
    ) -> dict[str, "ScoredSimulation"]:
        """See `aoi_gym.simulate`."""
        from aoi_gym.simulation import scored

        losses, runs = self.losses(), {}
        most_copies = scored.copies_for(slots, seed, confidence, losses)
        for name, policy in policies.items():
            asker = self.asker(policy, deterministic, in_order)
            copies = None if in_order or asker.keeps_memory_inside else most_copies
            found = scored.estimate(
                name=name,
                asker=asker,
                make_envs=self.scored_env,
                copies=copies,
                losses=losses,
                slots=slots,
                seed=int(seed),
                confidence=confidence,
            )
            runs[name] = scored.ScoredSimulation(
                link=self.problem,
                average_cost=found.average_cost,
                interval=found.interval,
                optimal_cost=losses.optimum,
                base_cost=self.base_cost(),
                slots=int(slots),
                copies=copies or 1,
                seed=int(seed),
                confidence=confidence,
            )
        return runs

    def frontier(self, least_airtime: float | None, points: int) -> Any:
        raise TypeError(f"frontier takes an aoi_gym.Link or a Model, and not {self.name}")

    def to_mdp(self, max_age: Any) -> Any:
        raise TypeError(f"to_mdp takes an aoi_gym.Link or a Model, and not {self.name}")

    def base_cost(self) -> float:
        """The cost at which a score is 0."""
        return min(self.evaluate(self.baseline(name)).average_cost for name in self.usual_rules)

    def lower_bound(self) -> float | None:
        """If there is one that reaches further than `solve`."""
        return None

    def is_solvable(self) -> bool:
        """Whether `solve` and `evaluate` are worth trying."""
        return True

    def is_plainly_too_large(self) -> bool:
        """To solve. This must be quick, and false if it is in doubt."""
        return not self.is_solvable()

    def require_scorable(self) -> None:
        """Raise now what would otherwise be raised after a training."""
        self.solve()

    def evaluate_quickly(self, policy: Any) -> Any:
        """It may raise LimitError early, so that a half-trained policy cannot hold up a run."""
        return self.evaluate(policy)

    def cost_in_suite(self, policy: PolicyLike) -> float:
        """Infinite, with a warning that says why, for a policy that can stop serving."""
        return float(self.evaluate(policy).average_cost)

    def slots_to_simulate(self, *policies: PolicyLike) -> int:
        return SIMULATED_SLOTS

    def details(self, result: Any) -> dict[str, Any]:
        """What else to report of a solution, an evaluation or a simulation, as plain data."""
        return {}

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        """By heading."""
        return {}

    def rule_of(self, solution: Any) -> tuple[list[str], dict[str, Any]]:
        """The optimal rule, as lines of words and as plain data."""
        return [], {}

    def departures(self, policy: PolicyLike, top: int, **options: Any) -> list[dict[str, Any]]:
        """Where it loses most: each `state` by field, its `action`, the `best` and a `share`."""
        return []

    def figures(
        self, policy: PolicyLike, known: Any = None, slots: int | None = None, **options: Any
    ) -> dict[str, Any]:
        """Exact if that is within reach, and else simulated for `slots`, with no gap or score.

        `known` is the policy's evaluation, if that is at hand. `options` are `evaluate`'s.
        """
        exact, simulated = ("gap", "score", "optimal_cost"), ("interval", "why_simulated")
        figures: dict[str, Any] = dict.fromkeys((*exact, *simulated))
        try:
            found = known or self.evaluate(policy, **options)
            figures |= {name: getattr(found, name) for name in exact}
        except (LimitError, HasMemory) as error:
            found = self.simulate(policy, slots or self.slots_to_simulate(policy))
            figures |= {"interval": found.interval, "why_simulated": str(error)}
        costs = {"average_cost": found.average_cost, "average_age": average_age_of(found)}
        return costs | self.details(found) | figures

    # Pictures. Each is on a figure that pyplot does not hold.

    @abstractmethod
    def policy_picture(self, policy: PolicyLike, name: str) -> Any:
        """Returns its axes."""

    def optimum_picture(self, solution: Any, view: str | None = None) -> Any:
        """`view` is the user's choice of what to show, for a kind that has one."""
        return self.policy_picture(solution.policy, "the optimum")

    def best_rule_picture(self) -> tuple[str, Any]:
        """A caption, and small axes."""
        best = self.solve().policy
        return f"The optimal policy on {self.problem}", self.policy_picture(best, "optimal")

    def reference_costs(self) -> dict[str, float]:
        """What to draw beside a run's costs, where there is no optimum."""
        rules = self.usual_rules
        return {name: self.simulate(self.baseline(name)).average_cost for name in rules}

    def curve_picture(self, curve: Any, name: str) -> Any:
        """`curve` has rows of (steps, slots, cost, gap, regret)."""
        from aoi_gym import plots
        from aoi_gym.envs.rendering.style import new_axes

        _, slots, costs, gaps, regrets = np.array(curve, float).T
        if self.is_solvable():
            return plots.gap_and_regret(slots, gaps, regrets, name, new_axes(2, 1, (6.4, 5.2)))
        return plots.cost_beside(slots, costs, self.reference_costs(), name, new_axes())


def average_age_of(result: Any) -> float | None:
    """None for a kind of problem that has no age."""
    return getattr(result, "average_age", None)
