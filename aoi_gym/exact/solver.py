"""`solve`: the optimum with no age cap. It chooses the horizon and proves the bounds."""

import math
from typing import Literal

import numpy as np

from aoi_gym.checks import one_of
from aoi_gym.errors import ConvergenceError, LimitError
from aoi_gym.exact.backward import VALUE, Iterate, backward_pass, converge, rounding_allowance
from aoi_gym.exact.chain import Chain, build_chain, work_per_age
from aoi_gym.exact.old_ages import TIE, most_regret
from aoi_gym.exact.solution import Solution
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.threshold import ThresholdPolicy

MAX_WORK = 400_000_000  # of one pass
_MAX_PASSES = 200
_CHEAP_WORK = 4_000_000
_TRUNCATION = 1e-12
_WIDEST_BOUNDS = 1e-6


def solve(link: Link, method: Literal["backward", "structured_vi"] = "backward") -> Solution:
    """Find the policy with the least average age on `link`.

    `method="structured_vi"` runs the paper's algorithm, which is slower and takes neither
    `gaps` nor `loss`.

    Raises:
        LimitError: The link is too large; the message says by how much.
        ConvergenceError: The bounds did not meet.
    """
    if one_of("method", method, ("backward", "structured_vi")) == "structured_vi":
        from aoi_gym.exact.structured_vi import structured_value_iteration

        return structured_value_iteration(link).solution
    chain = build_chain(link)
    fixed_point, truncation, passes = find_fixed_point(link, chain)
    average_age, entry_value = fixed_point.average_age, fixed_point.entry_value
    horizon, slots = fixed_point.horizon, fixed_point.epoch_slots

    # Decisions just below a cut horizon are bent by the cut, so the rule's pass starts higher.
    complete = fixed_point.needed_horizon < horizon + 1
    start = horizon if complete else horizon + (horizon - link.min_size) // 2
    final = backward_pass(chain, average_age, entry_value, start, 0.0, horizon + 1, 0)
    arrivals_per_epoch = slots * (1 - chain.no_arrival) / chain.mean_gap
    rounding = rounding_allowance(horizon + link.max_size, slots) + 4 * TIE * arrivals_per_epoch
    margin = truncation + rounding * average_age
    bounds = (
        average_age + min(float(fixed_point.residual.min()), 0.0) / slots - margin,
        average_age + max(float((final.entry[VALUE] - entry_value).max()), 0.0) / slots + margin,
    )
    if not bounds[1] - bounds[0] <= _WIDEST_BOUNDS * average_age:
        raise ConvergenceError(
            f"the optimum of {link} is only known to lie in {bounds}, because rounding is too "
            "large on this link; use longer slots"
        )
    policy = ThresholdPolicy(link, final.last_switch, final.exceptions)
    return Solution(link, average_age, bounds, policy, method, horizon, complete, passes)


def find_fixed_point(link: Link, chain: Chain) -> tuple[Iterate, float, int]:
    """Return the converged values, the most that the horizon can cost, and the number of passes."""
    iterate, max_horizon, limit = plan_horizon(link, chain)
    passes = 0
    while True:
        iterate = converge(
            chain, iterate.average_age, iterate.entry_value, max_horizon, _MAX_PASSES
        )
        passes += iterate.passes
        if not iterate.converged:
            raise ConvergenceError(f"the solver did not settle on {link} in {passes} passes")
        average_age, entry_value = iterate.average_age, iterate.entry_value
        if iterate.needed_horizon < max_horizon + 1:
            return iterate, 0.0, passes
        if max_horizon >= average_age:
            # Reward every epoch that passes the horizon with twice what it could gain there. If
            # that changes nothing, no good policy gets there often enough to matter.
            bonus = 2 * most_regret(chain, average_age, entry_value)
            hopeful = backward_pass(chain, average_age, entry_value, max_horizon, bonus, 0, 0)
            gained = entry_value + iterate.residual - hopeful.entry[VALUE]
            truncation = max(float(gained.max()), 0.0) / iterate.epoch_slots
            if truncation <= _TRUNCATION * average_age:
                return iterate, truncation, passes
        if max_horizon >= limit:
            raise _too_large(link, 2.0 * limit, limit)
        max_horizon = min(2 * max_horizon, limit)


def plan_horizon(link: Link, chain: Chain) -> tuple[Iterate, int, int]:
    """Refuse a link that is too large; else return a first guess, a horizon and its limit."""
    guess = converge(chain, float(chain.sizes[-1]), np.zeros(len(chain.entry_ages)), 0, 3)
    work = work_per_age(chain)
    limit = min(link.min_size + MAX_WORK // work, AGE_LIMIT - 1)
    # An epoch outlasts n mean epochs with a chance of about exp(-n).
    plausible = max(guess.average_age, chain.entry_ages[-1]) + 25 * guess.epoch_slots
    # Past this, rounding hides the gain of a switch: the age would be right but the rule wrong.
    blurred = 2 * TIE * guess.average_age * guess.epoch_slots > 1 and chain.depth > 1
    if not (expected := plausible if blurred else min(guess.needed_horizon, plausible)) <= limit:
        raise _too_large(link, expected, limit)
    # Where it is cheap, go all the way, so that even absurdly rare states are decided optimally.
    first = max(_CHEAP_WORK // work, math.ceil(min(guess.average_age + plausible / 8, limit)))
    return guess, min(first, limit), limit


def _too_large(link: Link, ages: float, limit: int) -> LimitError:
    return LimitError(
        f"the link {link} is too large to solve exactly: ages up to about {ages:.3g} matter, and "
        f"the limit for these sizes is {limit:,}; use longer slots (larger p, smaller sizes)"
    )
