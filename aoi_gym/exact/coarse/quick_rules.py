"""The rule for a link that must be solved in limited time: exact if that is quick, else coarse."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from aoi_gym.exact.coarse.links import coarse_solutions, work_of
from aoi_gym.exact.coarse.rule import CoarseRule
from aoi_gym.exact.methods import solve
from aoi_gym.exact.solution import Solution
from aoi_gym.link import Link
from aoi_gym.policies.layout import Layout
from aoi_gym.support.errors import ConvergenceError, LimitError

_RAREST_WITH_BUFFER = 1 / 400  # below this p, the solver's old ages settle slowly


def quick_solution(
    link: Link, size_classes: int, is_quick: Callable[[Link], bool], try_exact: bool = False
) -> tuple[Solution, int | None]:
    """With the length of its slots in the link's own, or None if it is exact."""
    if try_exact or is_quick(link):
        with suppress(LimitError, ConvergenceError):
            return solve(link), None
    return next(coarse_solutions(link, size_classes, is_quick))


@lru_cache(maxsize=2)  # a run's curve asks for the rule that its sender has just solved
def rule_for(estimate: Link) -> CoarseRule:
    """The adaptive sender's. Saved runs rely on these limits."""
    solution, step = quick_solution(estimate, size_classes=16, is_quick=_fits_between_arrivals)
    return CoarseRule(solution.policy, step or 1, follows_table=True)


def _fits_between_arrivals(link: Link) -> bool:
    if link.buffer and link.p and link.p < _RAREST_WITH_BUFFER:
        return False
    return work_of(link) <= 2_000_000 and Layout.of(link).cell_count <= 20_000
