"""Runs the paper's algorithm at an age cap that does not bend the answer."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from aoi_gym.exact.chain.description import EPSILON, build_chain
from aoi_gym.exact.papers_algorithm.sweeps import iterate
from aoi_gym.exact.scoring.figures import measure
from aoi_gym.exact.solution import Solution
from aoi_gym.link import AGE_LIMIT, Link, require_link
from aoi_gym.policies.layout import Layout, rows_before
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError

MAX_VALUES = 20_000_000
MAX_WORK = 100_000_000_000  # state updates in all
_BENT = 1e-9


@dataclass(frozen=True)
class StructuredResult:
    solution: Solution
    minimisations: int
    minimisations_saved: int


def structured_value_iteration(
    link: Link,
    max_age: int | None = None,
    tolerance: float = 1e-9,
    max_iterations: int | None = None,
) -> StructuredResult:
    """Iterate until the span of the change is below `tolerance`, in slots of average age."""
    if require_link(link).p is None or link.loss or not link.is_plain:
        raise ValueError(
            "the paper's structure is not proved for gaps, loss, a buffer, hidden sizes, a "
            f"penalty or a price, got {link}; use aoi_gym.solve(link) with its default method"
        )
    if not 0 < real_number("tolerance", tolerance) < math.inf:
        raise ValueError(f"tolerance must be a positive number, got {tolerance}")
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations)
    if max_age is not None:
        max_age = whole_number("max_age", max_age, least=link.max_size + 1)

    cap = max_age or _suggested_cap(link)
    while True:
        result = _solve_capped(link, cap, tolerance, max_iterations)
        capped, (_, uncapped) = result.solution.average_age, result.solution.bounds
        remaining, _, arrival, last = result.solution.policy.rows().T
        oldest = int(last[arrival > remaining].max(initial=0))
        # Near the cap, waiting looks cheaper than it is, which moves thresholds before the cost.
        if max_age is None:
            if uncapped - capped <= tolerance + _BENT / 10 * capped and (
                oldest + _suggested_cap(link) // 2 <= cap
            ):
                return result
        elif uncapped - capped <= tolerance + _BENT * capped and oldest < cap:
            return result
        else:
            warnings.warn(
                f"max_age={max_age} bends the answer on {link}: it gives {capped:.10g}, that "
                f"policy's true average age is {uncapped:.10g}, and its oldest threshold is "
                f"{min(oldest, cap)}; leave max_age out",
                AccuracyWarning,
                stacklevel=3,
            )
            return result
        cap *= 2


def _suggested_cap(link: Link) -> int:
    """Three updates' time, and an idle wait that has a chance of e^-26."""
    assert link.p is not None
    return 3 * link.max_size + (
        math.ceil(min(-26 / math.log1p(-link.p), 1e18)) if link.p < 1 else 1
    )


def _solve_capped(
    link: Link, cap: int, tolerance: float, max_iterations: int | None
) -> StructuredResult:
    assert link.p is not None
    sizes = link.sizes.support
    cells = Layout.of(link).cell_count
    affordable = MAX_WORK // (cells * cap)
    # The iteration needs some epochs to forget its start.
    sweeps = min(cap, 20 / link.p) + link.max_size
    if cells // len(sizes) * cap > MAX_VALUES or affordable < sweeps:
        raise LimitError(
            f"{link} at an age cap of {cap:,} is too large for structured value iteration; "
            "use aoi_gym.solve(link) with its default method"
        )
    limit = affordable if max_iterations is None else max_iterations
    remaining, size = Layout.of(link).row_states()
    chance = link.sizes.probabilities * link.p
    # Full steps never settle on a periodic chain, and chains near p = 1 are nearly so.
    step = 1 - link.p / 2
    model = (sizes, chance, rows_before(sizes), remaining, size)
    values = np.zeros((len(size), cap + 2))

    iterations = minimised = 0
    for prune in (True, False):  # the second round runs only if the confirmation fails
        last_switch, low, high, sweeps, count, confirmed = iterate(
            model, values, step, tolerance, limit - iterations, prune
        )
        iterations, minimised = iterations + sweeps, minimised + count
        if confirmed or iterations >= limit:
            break
    if not confirmed:
        raise ConvergenceError(
            f"structured value iteration has a span of {high - low:.3g} on {link} after "
            f"{iterations} iterations; raise max_iterations or tolerance, or use solve(link)"
        )

    complete = not (last_switch[sizes > remaining[:, None]][len(sizes) :] == cap).any()
    last_switch[last_switch == cap] = AGE_LIMIT
    policy = ThresholdPolicy(link, last_switch)
    true = measure(policy, build_chain(link))
    rounding = 8 * EPSILON * float(np.abs(values).max())
    bounds = (low - rounding, true.average_age + true.error_bound)
    average_age = min((low + high) / 2, bounds[1])
    solution = Solution(
        link=link,
        average_cost=average_age,
        bounds=bounds,
        policy=policy,
        method="structured_vi",
        horizon=cap,
        complete=complete,
        iterations=iterations,
    )
    youngest = np.minimum(sizes[0] + size - remaining, cap)
    decisions = int((cap + 1 - youngest)[(remaining < size) | (size == 0)].sum()) * len(sizes)
    return StructuredResult(solution, minimised, iterations * decisions - minimised)
