"""The paper's links, and the exact quantities that its figures and claims share."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from aoi_gym import Link, evaluate, solve
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.support.arrays import Array

UNIFORM, MIXED = Link(0.07, 10), Link(0.14, [5, 8])
P_GRID = tuple(n / 1000 for n in (*range(1, 200), *range(200, 1001, 10)))
POLICIES = ("optimal", "always_skip", "always_switch")


@cache
def exact_age(name: str, link: Link) -> float:
    return (
        solve(link).average_age
        if name == "optimal"
        else evaluate(BASELINES[name], link).average_age
    )


def ages(name: str, like: Link, grid: Sequence[float] = P_GRID) -> Array:
    return np.array([exact_age(name, Link(p, like.sizes)) for p in grid])


def skip_gap(link: Link) -> float:
    """Always skip's age less the optimum, in slots; exactly 0 where the optimum never switches."""
    best = solve(link)
    return (
        exact_age("always_skip", link) - best.average_age if best.policy.rows()[:, 3].any() else 0.0
    )


@cache
def largest_gap(size: int) -> tuple[float, float]:
    """(p, gap) at the peak: the best of a grid, refined between its neighbours."""
    grid = np.geomspace(0.02, 1.5, 25) / size
    best = int(np.argmax([skip_gap(Link(p, size)) for p in grid]))
    bounds = (grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)])
    peak = minimize_scalar(
        lambda p: -skip_gap(Link(p, size)), bounds=bounds, options={"xatol": 1e-5 / size}
    )
    return float(peak.x), float(-peak.fun)


def gap_vanishes_at(size: int) -> float:
    """The least p from which always skip is optimal, by bisection."""
    low, high = largest_gap(size)[0], 1.0
    while high - low > 1e-7:
        middle = (low + high) / 2
        low, high = (middle, high) if skip_gap(Link(middle, size)) > 0 else (low, middle)
    return high
