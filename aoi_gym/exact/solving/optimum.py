"""Chooses the horizon, and finds the optimal values within it."""

import math

import numpy as np

from aoi_gym.exact.chain.description import Chain, work_per_age
from aoi_gym.exact.solving.backward import (
    VALUE,
    Iterate,
    backward_pass,
    converge,
)
from aoi_gym.exact.solving.old_ages import TIE, most_regret
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.support.errors import ConvergenceError, LimitError

MAX_WORK = 400_000_000  # of one pass
_MAX_PASSES = 200
_CHEAP_WORK = 4_000_000
_TRUNCATION = 1e-12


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
