"""Fitted rules for traces whose own link is too large: to solve, or for a microcontroller."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solver import solve
from aoi_gym.link import Distribution, Link, link_over
from aoi_gym.policies.coarse import CoarseRule
from aoi_gym.policies.header import as_header
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.errors import ConvergenceError, LimitError
from aoi_gym.traces.replaying import Replay, replay
from aoi_gym.traces.trace import Trace

HEADER_BYTES = 8000
_QUICK_WORK = 40_000_000
_RARE = 0.003  # the share of updates, the longest, that a coarse table leaves to the fallback
_GAP_CLASSES = 16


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

    def header(self, slot_seconds: float | None) -> str:
        return as_header(self.solution.policy, slot_seconds, self.step)


def fitted_rule(link: Link) -> FittedRule:
    """The exact rule if that is within the limits, and with a buffer quick; else a coarse one."""
    if not link.buffer or _is_quick(link):
        with suppress(LimitError, ConvergenceError):
            return FittedRule(link, solve(link))
    return next(_coarse_rules(link, 32, _is_quick))


def small_rule(rule: FittedRule, trace: Trace) -> FittedRule:
    """`rule` if its C header fits in 8 kB; else the coarse one that does, and does best."""

    def fits(candidate: FittedRule) -> bool:
        return len(candidate.header(trace.slot_seconds)) <= HEADER_BYTES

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
    layout = Layout.of(link)
    short_gaps = sum(gap < link.max_size for gap in link.gaps or ())
    work = layout.row_count * (short_gaps / 4 + (len(link.sizes) if link.buffer else 1))
    ages = 8 * (link.mean_gap + link.sizes.mean) + 2 * link.max_size + max(link.gaps or [1])
    return work * ages <= _QUICK_WORK


def _coarse_rules(link: Link, classes: int, suits: Callable[[Link], bool]) -> Iterator[FittedRule]:
    """In ever longer slots."""
    step, longest = 1, max(link.max_size, *(link.gaps or ()))
    while step <= 2 * longest:
        if suits(coarse := _coarser(link, step, classes)):
            with suppress(LimitError, ConvergenceError):
                yield FittedRule(link, solve(coarse), step)
        step = max(step + 1, round(1.2 * step))
    raise LimitError(f"no coarser copy of {link} can be solved; use a lower price or deadline")


def _coarser(link: Link, step: int, classes: int) -> Link:
    assert link.gaps is not None
    own = {
        "sizes": _merged(link.sizes, step, classes, _RARE),
        "gaps": _merged(link.gaps, step, _GAP_CLASSES, 0.0),
    }
    return link_over(link.to_dict(), own | _rescaled_goal(link, step))


def _rescaled_goal(link: Link, step: int) -> dict[str, object]:
    """A penalty and price of ages in steps, which ranks policies as the link's own does."""
    if isinstance(link.penalty, tuple):
        return {"penalty": (*link.penalty[step - 1 :: step], link.penalty[-1])}
    name, _, text = link.penalty.partition(":")
    if name in ("age", "power"):
        return {"price": link.price / step ** float(text or 1)}
    if name == "log":
        return {}
    return {
        "penalty": f"{name}:{min(float(text) * step, 100) if name == 'exp' else float(text) / step}"
    }


def _merged(slots: Distribution, step: int, classes: int, rare: float) -> dict[int, float]:
    """In steps, and in at most so many classes, which are narrower where values are common."""
    values, chances = slots.support / step, slots.probabilities
    common = np.cumsum(chances) - chances < 1 - rare
    values, chances = values[common], chances[common] / chances[common].sum()
    if len(np.unique(np.round(values))) <= classes:
        group = np.unique(np.round(values), return_inverse=True)[1]
    else:
        spread = np.log(values / values[0]) / math.log(values[-1] / values[0])
        position = (np.cumsum(chances) - chances / 2 + spread) / 2
        group = np.unique(
            np.minimum(position * classes, classes - 1).astype(int), return_inverse=True
        )[1]
    weights = np.bincount(group, chances)
    merged: dict[int, float] = {}
    for mean, weight in zip(np.bincount(group, chances * values) / weights, weights, strict=True):
        nearest = max(round(mean), 1)
        merged[nearest] = min(merged.get(nearest, 0.0) + float(weight), 1.0)
    return merged
