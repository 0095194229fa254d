"""Which method solves a link: backward induction, within a budget, or the paper's algorithm."""

from typing import Literal

from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.link import Link
from aoi_gym.support.checks import one_of


def solve(
    link: Link,
    method: Literal["backward", "structured_vi"] = "backward",
    *,
    budget: float | None = None,
) -> Solution:
    """See `aoi_gym.solve`."""
    if method != "backward" and one_of("method", method, ("backward", "structured_vi")):
        from aoi_gym.exact.papers_algorithm.age_cap import structured_value_iteration

        if budget is not None:
            raise ValueError(f"structured_vi takes no budget, got {budget}; use the default method")
        return structured_value_iteration(link).solution
    if budget is not None:
        from aoi_gym.exact.budget import solve_within

        return solve_within(link, budget)
    return solution_of(link, afresh=True)
