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
    """Find the policy with the least average cost on `link`.

    Args:
        link: The problem. By default its cost is the age. A `MultiSourceLink` takes no other
            argument but `tolerance`, the relative error allowed (1e-9).
        method: "structured_vi" runs the paper's algorithm, which is slower and takes only `p`
            and `sizes`.
        budget: The greatest share of slots in which the link may send, in (0, 1]. The best
            policy within it may randomise.

    Returns:
        The optimum with its bounds, and a policy that reaches it.

    Raises:
        LimitError: The link is too large; the message says by how much.
        ConvergenceError: The bounds did not meet.
    """
    if method != "backward" and one_of("method", method, ("backward", "structured_vi")):
        from aoi_gym.exact.papers_algorithm.age_cap import structured_value_iteration

        if budget is not None:
            raise ValueError(f"structured_vi takes no budget, got {budget}; use the default method")
        return structured_value_iteration(link).solution
    if budget is not None:
        from aoi_gym.exact.budget import solve_within

        return solve_within(link, budget)
    return solution_of(link, afresh=True)
