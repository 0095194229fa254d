"""Fitted rules for traces whose own link is too large: to solve, or for a microcontroller."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from aoi_gym.exact.coarse.links import coarse_solutions, work_of
from aoi_gym.exact.coarse.quick_rules import quick_solution
from aoi_gym.exact.coarse.rule import CoarseRule
from aoi_gym.exact.solution import Solution
from aoi_gym.link import Link
from aoi_gym.policies.header import as_header
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.traces.replaying import Replay, replay

HEADER_BYTES = 8000
_QUICK_WORK = 40_000_000


class FittedRule(NamedTuple):
    """The solution of a fitted link; if there is a `step`, of a coarser copy of that link."""

    link: Link
    solution: Solution
    step: int | None = None

    @property
    def policy(self) -> ThresholdPolicy | CoarseRule:
        """It acts on the trace's own slots."""
        rule = self.solution.policy
        return rule if self.step is None else CoarseRule(rule, self.step)

    def replayed(self, trace: Trace) -> Replay:
        link = self.link
        return replay(
            self.policy, trace, buffer=link.buffer, penalty=link.penalty, price=link.price
        )

    def header(self, trace: Trace) -> str:
        if isinstance(policy := self.policy, CoarseRule):
            return policy.header(trace.slot_seconds, trace.rate)
        return as_header(policy, trace.slot_seconds, rate=trace.rate)


def fitted_rule(link: Link) -> FittedRule:
    """The exact rule if that is within the limits, and with a buffer quick; else a coarse one."""
    solution, step = quick_solution(link, 32, _is_quick, try_exact=not link.buffer)
    return FittedRule(link, solution, step)


def small_rule(rule: FittedRule, trace: Trace) -> FittedRule:
    """`rule` if its C header fits in 8 kB; else the coarse one that does, and does best."""

    def fits(candidate: FittedRule) -> bool:
        return len(candidate.header(trace)) <= HEADER_BYTES

    def may_fit(link: Link) -> bool:
        return Layout.of(link).cell_count <= HEADER_BYTES // 4 and _is_quick(link)

    if Layout.of(rule.solution.link).cell_count <= HEADER_BYTES and fits(rule):
        return rule
    sizes = (next(filter(fits, _coarse_rules(rule.link, n, may_fit))) for n in (16, 11, 8, 5))
    return min(sizes, key=lambda candidate: candidate.replayed(trace).average_cost)


def listed_rule(rule: FittedRule) -> FittedRule:
    """`rule` if it is exact; else one in slots so long that a table can list every size."""
    if rule.step is None:
        return rule
    return next(_coarse_rules(rule.link, 32, lambda link: link.max_size <= 48 and _is_quick(link)))


def _is_quick(link: Link) -> bool:
    return work_of(link) <= _QUICK_WORK


def _coarse_rules(link: Link, classes: int, suits: Callable[[Link], bool]) -> Iterator[FittedRule]:
    return (FittedRule(link, *found) for found in coarse_solutions(link, classes, suits))
