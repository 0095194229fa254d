"""The public verbs, for every kind of problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from aoi_gym.link import Link
from aoi_gym.problems import Problem, kind_of
from aoi_gym.problems.budgets import BudgetEvaluation, within_budget
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.scoring import simulate_scored
from aoi_gym.simulation.statistics import Settings
from aoi_gym.support.checks import one_of

if TYPE_CHECKING:
    from aoi_gym.exact.chain.mdp import MDP
    from aoi_gym.exact.corners import Frontier
    from aoi_gym.exact.evaluation import Evaluation
    from aoi_gym.exact.solution import Solution
    from aoi_gym.policies.base import InOrder, PolicyLike
    from aoi_gym.problems.blind.link import BlindLink
    from aoi_gym.problems.episodes.results import EpisodeEvaluation, EpisodeSolution
    from aoi_gym.problems.fleet.exact import FleetEvaluation, FleetSolution
    from aoi_gym.problems.fleet.fleet import Fleet
    from aoi_gym.problems.fleet.simulation import FleetSimulation
    from aoi_gym.problems.model.exact.evaluation import ModelEvaluation
    from aoi_gym.problems.model.exact.mdp import ModelMDP
    from aoi_gym.problems.model.exact.solving import ModelSolution
    from aoi_gym.problems.model.model import Model
    from aoi_gym.problems.model.simulation import ModelSimulation
    from aoi_gym.problems.sources.exact import JointEvaluation, JointSolution
    from aoi_gym.problems.sources.link import MultiSourceLink
    from aoi_gym.problems.sources.simulation import JointSimulation
    from aoi_gym.simulation.scored import ScoredSimulation
    from aoi_gym.simulation.statistics import Simulation

    Policies = Mapping[str, PolicyLike]

Method = Literal["backward", "structured_vi"]


@overload
def solve(
    link: Link | Model,
    *,
    slots: int,
    discount: float | None = ...,
    price: float | None = ...,
    tolerance: float = ...,
) -> EpisodeSolution: ...
@overload
def solve(
    link: Link | Model, *, discount: float, price: float | None = ..., tolerance: float = ...
) -> EpisodeSolution: ...
@overload
def solve(link: Link, method: Method = ..., *, budget: float | None = ...) -> Solution: ...
@overload
def solve(link: Fleet, *, tolerance: float = ...) -> FleetSolution: ...
@overload
def solve(link: BlindLink) -> Solution: ...
@overload
def solve(link: MultiSourceLink, *, tolerance: float = ...) -> JointSolution: ...
@overload
def solve(
    link: Model, *, budget: float | None = ..., price: float | None = ..., tolerance: float = ...
) -> ModelSolution: ...
def solve(
    link: Problem,
    method: Method = "backward",
    *,
    budget: float | None = None,
    slots: int | None = None,
    discount: float | None = None,
    **options: Any,
) -> Any:
    """Find the policy with the least average cost on `link`, or the least sum of costs.

    Args:
        link: The problem. By default its cost is the age.
        method: For a `Link`. "structured_vi" runs the paper's algorithm, which is slower and takes
            only `p` and `sizes`.
        budget: For a `Link`, the greatest share of slots in which it may send, in (0, 1]. For a
            `Model`, the greatest mean usage. The best policy within that may randomise.
        slots, discount: For a `Link` or a `Model`, alone or together. They ask for the least
            expected sum of discount**t times the cost of slot t, for t below `slots`.
        options: For a `MultiSourceLink`, a `Model` or a sum: `tolerance`, the relative error
            allowed (1e-9; for a `Fleet` 1e-8). For a `Model`: `price`, a further cost of each unit
            of usage.

    Returns:
        The optimum with its bounds, and a policy that reaches it.

    Raises:
        LimitError: The link is too large; the message says by how much.
        MayBeInfinite: A model's cost keeps growing as its caps rise.
        ModelError: A model has a mistake; the message says where.
        ConvergenceError: The bounds did not meet.
    """
    kind = kind_of(link)
    if method != "backward":
        options["method"] = method
    if budget is not None:
        options["budget"] = budget
    if slots is not None or discount is not None:
        return _episodes().solve(_yardstick("solve", link, slots, discount, options))
    _require_known("solve", options, kind.solve_options, kind.name)
    return kind.solve(**options)


@overload
def evaluate(
    policy: PolicyLike,
    link: Link | Model,
    *,
    slots: int,
    discount: float | None = ...,
    deterministic: bool = ...,
    tolerance: float = ...,
) -> EpisodeEvaluation: ...
@overload
def evaluate(
    policy: PolicyLike,
    link: Link | Model,
    *,
    discount: float,
    deterministic: bool = ...,
    tolerance: float = ...,
) -> EpisodeEvaluation: ...
@overload
def evaluate(
    policy: PolicyLike,
    link: Link | Model,
    *,
    budget: float,
    deterministic: bool = ...,
    tolerance: float = ...,
) -> BudgetEvaluation: ...
@overload
def evaluate(
    policy: PolicyLike, link: Link | BlindLink, *, deterministic: bool = ...
) -> Evaluation: ...
@overload
def evaluate(
    policy: PolicyLike,
    link: MultiSourceLink,
    *,
    deterministic: bool = ...,
    tolerance: float = ...,
    most_queries: int = ...,
) -> JointEvaluation: ...
@overload
def evaluate(
    policy: PolicyLike, link: Fleet, *, deterministic: bool = ..., tolerance: float = ...
) -> FleetEvaluation: ...
@overload
def evaluate(
    policy: PolicyLike, link: Model, *, deterministic: bool = ..., tolerance: float = ...
) -> ModelEvaluation: ...
def evaluate(
    policy: PolicyLike,
    link: Problem,
    *,
    deterministic: bool = True,
    budget: float | None = None,
    slots: int | None = None,
    discount: float | None = None,
    **options: Any,
) -> Any:
    """Score `policy` on `link` exactly, with no sampling.

    A policy is anything with Stable-Baselines3's `predict`, or a function of (age, remaining,
    size, arrival), for arrays or scalars, that says whether or with what probability to switch.
    Ages that are reached with a chance below 1e-15 are not examined.

    Args:
        policy: It is scored behind the wrappers that a model's own environment shows. For several
            sources or a fleet, a function takes a batch of observations. For a `Model` it takes one
            state, and returns an action's index or name, or {action: chance}.
        link: The problem to score it on.
        deterministic: False scores a model as it acts when it samples its actions.
        budget: As for `solve`. The policy is then set beside the optimum within that, and there is
            a warning if it overspends.
        slots, discount: As for `solve`. The result is then a sum of costs after a reset.
        options: For a `MultiSourceLink`: `tolerance`, the relative error allowed (1e-9), and
            `most_queries`, the most observations to ask the policy about. For a `Model`:
            `tolerance`.

    Returns:
        Its long-run figures.

    Raises:
        ValueError: The policy has memory, or draws its own actions.
        LimitError: The link or the policy is past the limits; `simulate` still works.

    Warns:
        AccuracyWarning: A model was trained behind a wrapper that is not applied. Or the ages
            grow past those that can be examined one by one, and the policy was taken to stay as
            it was at a sample of older ones.
    """
    kind = kind_of(link)
    if slots is not None or discount is not None:
        options |= {} if budget is None else {"budget": budget}  # to be refused
        yardstick = _yardstick("evaluate", link, slots, discount, options)
        return _episodes().evaluate(policy, yardstick, deterministic)
    if kind.evaluate_options is not None:
        _require_known("evaluate", options, ("deterministic", *kind.evaluate_options), kind.name)
    if budget is not None:
        return within_budget(kind, policy, budget, deterministic=deterministic, **options)
    return kind.evaluate(policy, deterministic=deterministic, **options)


class _How(TypedDict, total=False):
    slots: int
    seed: int
    confidence: float
    deterministic: bool
    in_order: InOrder


@overload
def simulate(
    policy: Policies, link: Link, *run: float, **how: Unpack[_How]
) -> dict[str, Simulation]: ...
@overload
def simulate(policy: PolicyLike, link: Link, *run: float, **how: Unpack[_How]) -> Simulation: ...
@overload
def simulate(
    policy: Policies, link: MultiSourceLink, *run: float, **how: Unpack[_How]
) -> dict[str, JointSimulation]: ...
@overload
def simulate(
    policy: PolicyLike, link: MultiSourceLink, *run: float, **how: Unpack[_How]
) -> JointSimulation: ...
@overload
def simulate(
    policy: Policies, link: Model, *run: float, **how: Unpack[_How]
) -> dict[str, ModelSimulation]: ...
@overload
def simulate(
    policy: PolicyLike, link: Model, *run: float, **how: Unpack[_How]
) -> ModelSimulation: ...
@overload
def simulate(
    policy: Policies, link: Fleet, *run: float, **how: Unpack[_How]
) -> dict[str, FleetSimulation]: ...
@overload
def simulate(
    policy: PolicyLike, link: Fleet, *run: float, **how: Unpack[_How]
) -> FleetSimulation: ...
@overload
def simulate(
    policy: Policies, link: BlindLink, *run: float, **how: Unpack[_How]
) -> dict[str, ScoredSimulation]: ...
@overload
def simulate(
    policy: PolicyLike, link: BlindLink, *run: float, **how: Unpack[_How]
) -> ScoredSimulation: ...
@overload
def simulate(
    policy: Policies, link: Problem, *run: float, scored: Literal[True], **how: Unpack[_How]
) -> dict[str, ScoredSimulation]: ...
@overload
def simulate(
    policy: PolicyLike, link: Problem, *run: float, scored: Literal[True], **how: Unpack[_How]
) -> ScoredSimulation: ...
def simulate(  # type: ignore[misc]  # `run` stands for slots, seed and confidence
    policy: PolicyLike | Policies,
    link: Problem,
    slots: int = 10**6,
    seed: int = 0,
    confidence: float = 0.95,
    *,
    deterministic: bool = True,
    in_order: InOrder = False,
    scored: bool = False,
) -> Any:
    """Run `policy` on the arrivals that `env.reset(seed=seed)` would give.

    Args:
        policy: As for `evaluate`, or one with memory. A dict of them runs on identical arrivals.
        link: The problem to run on.
        slots: The length of the one run.
        seed: Fixes the arrivals, and the draws of a randomised policy.
        confidence: The level of the intervals.
        deterministic: False plays a model as it acts when it samples its actions.
        in_order: Ask once for each decision, as it falls due, so that a function may keep state
            or draw its own actions. That is far slower. On a `Link` a function is then asked
            only "at_arrivals"; give "every_slot" if it counts slots. Recurrent and frame-stacked
            models are always played in order.
        scored: Use the optimum's values to give a `score` and a far narrower interval, also for a
            policy with memory. The slots are shared among many copies, so that a network is asked
            in batches; with `in_order` there is one. A `BlindLink` is always simulated so.

    Returns:
        The run's figures; for a dict, a dict of them.

    Raises:
        ValueError: The policy keeps state or draws its own actions, and `in_order` is not set.
        LimitError: There are too many slots.

    Warns:
        AccuracyWarning: There were too few deliveries for the interval to be trusted, or none.
    """
    if isinstance(in_order, str):
        choices = ["every_slot", "at_arrivals"] if isinstance(link, Link) else ["every_slot"]
        one_of("in_order", in_order, choices)
    is_many = isinstance(policy, Mapping)
    named = policy if isinstance(policy, Mapping) else {"the policy": policy}
    kind, asked = kind_of(link), Settings(slots, seed, confidence, deterministic, in_order)
    runs = (
        simulate_scored(kind, named, asked)
        if scored
        else kind.simulate_each(named, **asked._asdict())
    )
    return runs if is_many else runs["the policy"]


def frontier(link: Link | Model, least_airtime: float | None = None, points: int = 64) -> Frontier:
    """Trace the whole trade-off of cost against airtime, or against a model's usage.

    Args:
        link: The problem. Its own price, if any, is part of the cost.
        least_airtime: How far down to go; by default to a tenth of the optimum's.
        points: The most corners to find. They go where the line is least certain.

    Returns:
        The corners, each exact.

    Raises:
        ValueError: Every policy's cost is infinite, or the model has no usage.
        LimitError: The problem is too large, or the airtime too little.
    """
    return kind_of(link).frontier(least_airtime, points)


@overload
def to_mdp(link: Link, max_age: int) -> MDP: ...
@overload
def to_mdp(link: Model, max_age: int | Mapping[str, int] | None = ...) -> ModelMDP: ...
def to_mdp(link: Problem, max_age: int | Mapping[str, int] | None = None) -> Any:
    """Build explicit matrices on the states that some policy reaches, for outside solvers.

    The cap makes them an approximation, which is close only if ages near it are rare.

    Args:
        link: The problem.
        max_age: The cap. For a `Link` it is at least the largest size, or with a buffer twice
            that. For a `Model` it caps every unbounded field, or is {field: cap}; by default the
            caps are those that `solve` ends with.

    Returns:
        Its states, costs and matrices.

    Raises:
        ValueError: The cap is too low.
        LimitError: The matrices would be too large.
    """
    return kind_of(link).to_mdp(max_age)


def lower_bound(link: MultiSourceLink | Fleet) -> float:
    """A cost that no policy beats, for any number of sources or members.

    It is the optimum if the link or the channels limit only the long-run mean of those that send.
    For a few of them it is often 5 to 25% below the true optimum. For a large fleet it is close.

    Args:
        link: The problem.

    Returns:
        The bound; for sources, `inf` if every policy's cost is.

    Raises:
        TypeError: It is another kind of problem, whose optimum `solve` gives.
        LimitError: A source or a member is too large to solve alone.
        MayBeInfinite: A fleet has too few channels for a finite cost.
    """
    if (bound := kind_of(link).lower_bound()) is None:
        raise TypeError(f"lower_bound needs a MultiSourceLink or a Fleet, got {link}; use solve")
    return bound


def _episodes() -> Any:
    from aoi_gym.problems.episodes import results  # a link's own solve needs none of it

    return results


def _yardstick(verb: str, link: Any, slots: Any, discount: Any, options: dict[str, Any]) -> Any:
    takes_price = verb == "solve" and hasattr(link, "with_price")
    if takes_price and (price := options.pop("price", None)) is not None:
        link = link.with_price(price)
    _require_known(verb, options, ("tolerance",), "a sum of costs")
    return _episodes().Yardstick(link, Criterion.checked(slots, discount), **options)


def _require_known(verb: str, given: Iterable[str], known: tuple[str, ...], kind: str) -> None:
    if unknown := [name for name in given if name not in known]:
        raise TypeError(
            f"{verb} takes no {unknown[0]} for {kind}; its options there are "
            f"{', '.join(known) or 'none'}"
        )
