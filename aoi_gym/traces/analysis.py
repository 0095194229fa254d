"""The whole way from a trace to the sender that suits it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.exact.solution import Solution
from aoi_gym.link import Link, link_over
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.simulation.arrivals.frequencies import are_pauses
from aoi_gym.simulation.arrivals.trace import Trace, require_trace
from aoi_gym.support.background import in_background
from aoi_gym.support.checks import probability
from aoi_gym.traces.candidates import BY_SIMPLICITY, Sender, simple_senders
from aoi_gym.traces.fitted_rules import FittedRule, fitted_rule
from aoi_gym.traces.fitting import Fit, fit
from aoi_gym.traces.hindsight_optimum import hindsight
from aoi_gym.traces.replaying import Replay, replay, sender_of
from aoi_gym.traces.trace import VaryingTrace
from aoi_gym.traces.verdict import LEAST_GAIN, Verdict, judge

BUILT_IN = (*BY_SIMPLICITY, "adaptive", "hindsight", "buffered_hindsight")
_FIRST = ("optimal", *BASELINES)
_FEWEST_FOR_HOLDOUT = 4
_MOST_PAUSES = 10
_NOTABLE_LOAD = 0.02
_MOST_TO_TEACH = 50_000  # updates of the first half for the adaptive sender, which is slow to play


@dataclass(frozen=True)
class Analysis:
    """Replays by name. `optimal` is the fitted link's rule, and `hindsight` a bound.

    `adaptive` has a buffer, begins knowing nothing, and learns as it goes. It is never the verdict.

    Attributes:
        fit, solution: The fitted link and its optimum; None on a varying link. If the link is too
            large, the solution is that of a coarser copy: see `rules["optimal"].step`.
        replays: On the whole trace.
        holdout: On the second half, with the rules fitted on the first half alone. Empty for a
            trace of fewer than four updates.
        verdict: The sender to use; None if there is no `holdout`.
        senders: Those that need no table, with the settings that did best on the first half.
        rules: Those fitted on the whole trace.
        without_pauses: If the trace has long pauses, the average ages between them.
        goal: Holds the penalty and the price.
    """

    trace: Trace
    fit: Fit | None
    solution: Solution | None
    replays: dict[str, Replay]
    holdout: dict[str, Replay]
    verdict: Verdict | None
    senders: dict[str, Sender]
    rules: dict[str, FittedRule]
    without_pauses: dict[str, float]
    goal: Link


def analyse(
    trace: Trace,
    policies: Mapping[str, PolicyLike] | None = None,
    *,
    penalty: Any = "age",
    price: float = 0.0,
    memory: int | None = None,
    least_gain: float = LEAST_GAIN,
) -> Analysis:
    """Compare the senders that an engineer can choose from, and say which to use.

    Args:
        trace: The updates, on a link whose rate is constant or varies.
        policies: Your own, by name, to replay beside the built-in ones.
        penalty, price: The goal, as for `Link`.
        memory: The adaptive sender's, in slots.
        least_gain: The share of the cost that a more complex sender must save to be the verdict.

    Returns:
        Every sender's replays, and the verdict.

    Raises:
        ValueError: All updates fall in one slot, or a policy has a built-in name.

    Warns:
        UserWarning: Cutting the capture into slots changed its load by over 2%.
    """
    least_gain = probability("least_gain", least_gain)
    users_policies, goal = dict(policies or {}), sender_of({"penalty": penalty, "price": price})
    if taken := sorted({*_FIRST, "hindsight"} & set(users_policies)):
        raise ValueError(f"the name {taken[0]!r} is built in; give your policy another")
    varying = isinstance(require_trace(trace, may_vary=not users_policies), VaryingTrace)
    fitted = None if varying else fit(trace)
    if abs(trace.added_load) > _NOTABLE_LOAD:
        warnings.warn(
            f"rounding to slots makes the load {abs(trace.added_load):.1%} "
            f"{'higher' if trace.added_load > 0 else 'lower'} than the capture's, so these ages "
            "can be far from the real ones, a queue's most of all; leave out --slot to replay in "
            "true time (true_time=True in to_trace)",
            stacklevel=2,
        )
    first, second = trace.halves() if len(trace) >= _FEWEST_FOR_HOLDOUT else (trace, None)
    senders, rules = simple_senders(first, goal), _rules(fitted, goal)

    def learner() -> AdaptiveSender:
        return AdaptiveSender(buffer=True, penalty=penalty, price=price, memory=memory)

    def replays(
        part: Trace, tables: dict[str, FittedRule], adaptive: AdaptiveSender
    ) -> dict[str, Replay]:
        runs = {name: sender.replayed(part, goal) for name, sender in senders.items()}
        runs |= {name: rule.replayed(part) for name, rule in tables.items()}
        if not varying:
            runs["adaptive"] = replay(adaptive, part)
            runs["hindsight"] = hindsight(part, penalty=penalty, price=price)
        runs["buffered_hindsight"] = hindsight(part, buffer=True, penalty=penalty, price=price)
        return runs

    def with_own(part: Trace, runs: dict[str, Replay]) -> dict[str, Replay]:
        theirs = {
            n: replay(p, part, penalty=penalty, price=price) for n, p in users_policies.items()
        }
        order = dict.fromkeys([*_FIRST, *users_policies, "hindsight", *BUILT_IN])
        return {name: theirs.get(name) or runs[name] for name in order if name in runs | theirs}

    # The kernels release the interpreter's lock, so the longest replay runs beside the others.
    replaying_whole = in_background(replays, trace, rules, learner())
    parts, without_pauses = _between_pauses(trace), dict[str, float]()
    across_pauses = learner()
    for part in parts:
        share = part.slots / sum(other.slots for other in parts)
        for name, run in with_own(part, replays(part, rules, across_pauses)).items():
            without_pauses[name] = without_pauses.get(name, 0.0) + share * run.average_age

    holdout, built_in = {}, None
    if second is not None:
        taught = learner()
        if not varying:
            replay(taught, first.part(max(len(first) - _MOST_TO_TEACH, 0), None))
        built_in = replays(second, _rules(None if varying else fit(first), goal), taught)
        holdout = with_own(second, built_in)
    whole = replaying_whole.result()
    verdict = None if built_in is None else judge(built_in, goal, whole, least_gain)
    solution = rules["optimal"].solution if rules else None
    whole = with_own(trace, whole)
    return Analysis(
        trace=trace,
        fit=fitted,
        solution=solution,
        replays=whole,
        holdout=holdout,
        verdict=verdict,
        senders=senders,
        rules=rules,
        without_pauses=without_pauses,
        goal=goal,
    )


def _rules(fitted: Fit | None, goal: Link) -> dict[str, FittedRule]:
    if fitted is None:
        return {}
    keywords = fitted.link.to_dict() | {"penalty": goal.penalty, "price": goal.price}
    return {
        name: fitted_rule(link_over(keywords, {"buffer": name != "optimal"}))
        for name in ("optimal", "buffered_optimal")
    }


def _between_pauses(trace: Trace) -> list[Trace]:
    """The stretches between its longest pauses; none if it has no pause."""
    gaps = np.diff(trace.arrivals)
    longest = 1 if isinstance(trace, VaryingTrace) else trace.sizes.max()
    if len(gaps) == 0 or not (pauses := np.flatnonzero(are_pauses(gaps, longest))).size:
        return []
    cuts = np.sort(pauses[np.argsort(gaps[pauses])[-_MOST_PAUSES:]]) + 1
    return [trace.part(*ends) for ends in pairwise([0, *cuts, len(trace)]) if ends[1] > ends[0] + 1]
