"""`Kind`: what a problem is. How it is learned, worded and drawn are views of that."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, TypeVar

import gymnasium as gym

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, PolicyLike

if TYPE_CHECKING:
    from aoi_gym.exact.corners import Frontier
    from aoi_gym.simulation.scored import Losses


SIMULATED_SLOTS = 200_000


class Problem(Protocol):
    """It is a value: equal problems have equal hashes, and `str` tells them apart."""

    def to_dict(self) -> dict[str, Any]:
        """Its stored form, as plain JSON data."""

    def __hash__(self) -> int: ...


class Optimised(Protocol):
    @property
    def average_cost(self) -> float: ...
    @property
    def bounds(self) -> tuple[float, float]: ...
    @property
    def policy(self) -> PolicyLike: ...


class Scored(Protocol):
    @property
    def average_cost(self) -> float: ...
    @property
    def optimal_cost(self) -> float: ...
    @property
    def gap(self) -> float | None: ...
    @property
    def score(self) -> float | None: ...


class Simulated(Protocol):
    @property
    def average_cost(self) -> float: ...
    @property
    def interval(self) -> tuple[float, float]: ...


Runs = Mapping[str, Simulated]
ProblemType = TypeVar("ProblemType", bound=Problem)


class Kind(ABC, Generic[ProblemType]):
    """A problem behind the interface. A new kind needs only the abstract methods.

    Attributes:
        name: For messages, such as "several sources".
        problem_type: The class of its problems.
        key: The key of its stored form that no other kind's has.
        env_id, env_keyword: Its environment, and the keyword by which that takes the problem.
        solve_options, evaluate_options: Their keywords; None if the method checks them itself.
        rule_names: The policies that `rule` knows, besides "optimal".
        usual_rules: Those that every comparison shows.
        fixed_rule: A sensible one that knows no probabilities, if that is not the first usual one.
        always_exact: Whether it refuses what it cannot score exactly, and does not simulate it.
        simulated_slots: How many make a quick simulation.
    """

    name: ClassVar[str]
    problem_type: ClassVar[type]
    key: ClassVar[str | None]
    env_id: ClassVar[str]
    env_keyword: ClassVar[str] = "link"
    solve_options: ClassVar[tuple[str, ...]] = ()
    evaluate_options: ClassVar[tuple[str, ...] | None] = None
    rule_names: tuple[str, ...]
    usual_rules: tuple[str, ...]
    fixed_rule: str | None = None
    always_exact: ClassVar[bool] = False
    simulated_slots = SIMULATED_SLOTS

    def __init__(self, problem: ProblemType) -> None:
        self.problem = problem

    @classmethod
    @abstractmethod
    def from_stored(cls, data: Mapping[str, Any]) -> ProblemType:
        """The problem whose `to_dict` this is."""

    def named_again(self, problem: Problem | None) -> ProblemType:
        """What to go on with, if this one is from a stored run and the user names `problem`."""
        if problem not in (None, self.problem):
            raise ValueError(f"the run is for {self.problem}, not {problem}; leave that out")
        return self.problem

    def env(self, **settings: Any) -> gym.Env:
        settings[self.env_keyword] = self.problem
        return gym.make(self.env_id, **settings)

    def vector_env(self, count: int, **settings: Any) -> Any:
        """The native one. Checkpoints use its `snapshot` and `restore`."""
        settings[self.env_keyword] = self.problem
        return gym.make_vec(self.env_id, count, **settings)

    def has_rule(self, name: str) -> bool:
        return name == "optimal" or name in self.rule_names

    def rule(self, name: str) -> PolicyLike:
        return self.solve().policy if name == "optimal" else self.baseline(name)

    @abstractmethod
    def baseline(self, name: str) -> PolicyLike:
        """The policy of one of `rule_names`."""

    @abstractmethod
    def solve(self, **options: Any) -> Optimised:
        """See `aoi_gym.solve`."""

    @abstractmethod
    def evaluate(self, policy: PolicyLike, **options: Any) -> Scored:
        """See `aoi_gym.evaluate`."""

    @abstractmethod
    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        """On identical draws, with the options of `aoi_gym.simulate`."""

    def losses(self) -> "Losses":
        """What each action loses by the optimum's values."""
        raise TypeError(f"there is no scored simulation for {self.name}; leave out scored=True")

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        """The policy, for the observations of `scored_env`."""
        raise TypeError(f"there is no scored simulation for {self.name}; leave out scored=True")

    def scored_env(self, count: int) -> Any:
        """A vector environment whose observations are those that `losses` takes."""
        return self.vector_env(count, max_episode_steps=-1)

    def frontier(self, least_airtime: float | None, points: int) -> "Frontier":
        raise TypeError(f"frontier takes an aoi_gym.Link or a Model, and not {self.name}")

    def to_mdp(self, max_age: Any) -> object:
        raise TypeError(f"to_mdp takes an aoi_gym.Link or a Model, and not {self.name}")

    def base_cost(self) -> float:
        """The cost at which a score is 0."""
        return min(self.evaluate(self.baseline(name)).average_cost for name in self.usual_rules)

    def lower_bound(self) -> float | None:
        """If there is one that reaches further than `solve`."""
        return None

    def is_solvable(self, quickly: bool = False) -> bool:
        """Whether `solve` and `evaluate` are worth trying. Asked `quickly`, it is true in doubt."""
        return True

    def evaluate_quickly(self, policy: Any) -> Scored:
        """It may raise LimitError early, so that a half-trained policy cannot hold up a run."""
        return self.evaluate(policy)

    def cost_in_suite(self, policy: PolicyLike) -> float:
        """Infinite, with a warning that says why, for a policy that can stop serving."""
        return told_cost(self.evaluate(policy))


class View:
    """One use of a kind. A kind from outside gives any part of it by having a part of that name."""

    def __init__(self, kind: Kind[Any]) -> None:
        self.kind, self.problem = kind, kind.problem
        for name in dir(type(self)):
            if not name.startswith("_") and hasattr(kind, name):
                setattr(self, name, getattr(kind, name))


def simulate_one(kind: Kind[Any], policy: PolicyLike, slots: int = 10**6) -> Simulated:
    return kind.simulate_each({"the policy": policy}, slots=slots)["the policy"]


def told_cost(found: Scored) -> float:
    if reason := getattr(found, "why_infinite", None):
        warnings.warn(f"the score is -inf: {reason}", stacklevel=4)
    return float(found.average_cost)


def average_age_of(result: Any) -> float | None:
    """None for a kind of problem that has no age."""
    return getattr(result, "average_age", None)
