"""Where to stop each source's age, and what that can cost.

Past its cap a source is charged as if it were at the cap. The share of time spent there, and how
fast it is entered, give a geometric tail. Its penalty is the *cap cost*: an estimate, not a proof.
"""

import math
from collections.abc import Sequence

import numpy as np

from aoi_gym.penalty import Penalty
from aoi_gym.problems.sources.joint import shape_of
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number
from aoi_gym.support.errors import LimitError

MAX_NUMBERS = 400_000_000  # held at once, at 8 bytes each
TOLERANCE = 1e-9
_MAX_SOURCES = 16
_ROUGH = 1e-3


def first_caps(link: MultiSourceLink, tolerance: float, for_optimum: bool) -> list[int]:
    """Low ones, from which to learn the tails. It refuses if the final ones cannot fit."""
    if not 1e-12 <= real_number("tolerance", tolerance) <= 0.01:
        raise ValueError(f"tolerance must be from 1e-12 to 0.01, got {tolerance}")
    turn = math.ceil(sum(source.sizes.mean for source in link.sources))

    def caps(chance: float) -> list[int]:
        found = []
        for source in link.sources:
            penalty = Penalty.of(source.penalty)
            # No policy's tail is lighter than the wait for an arrival that gets through.
            rate = -math.log(max(1 - (1 - source.loss) / source.mean_gap, 1e-9))
            if (rate := rate - penalty.growth_rate) <= 0:
                raise ValueError(f"every policy's cost on {link} is infinite; use a milder penalty")
            cap = turn + math.ceil(min(-math.log(chance) / rate, 1e15))
            if penalty.settles_at:
                cap = penalty.settles_at if for_optimum else max(cap, penalty.settles_at)
            found.append(max(cap, source.max_size) + 2)
        return found

    require_small(link, caps(tolerance))
    return caps(max(_ROUGH, tolerance))


def is_within_reach(link: MultiSourceLink) -> bool:
    """Whether `solve` and `evaluate` would begin on it."""
    try:
        return bool(first_caps(link, TOLERANCE, False))
    except LimitError:
        return False


def require_small(link: MultiSourceLink, caps: Sequence[int]) -> None:
    options = sum(len(source.sizes) for source in link.sources)
    rows = 1 + sum(sum(source.sizes) for source in link.sources)
    numbers = math.prod(shape_of(link, caps)[: _MAX_SOURCES + 1]) * rows * (options + 7)
    if numbers > MAX_NUMBERS or len(link) > _MAX_SOURCES:
        raise LimitError(
            f"the joint chain of {link} is too large: with ages up to {max(caps):,} it needs "
            f"over {MAX_NUMBERS:,} numbers. Use simulate and lower_bound, or raise the tolerance"
        )


def past_cap(penalty: Penalty, shares: Array, cap: int) -> float:
    """The mean penalty that the cap leaves out. `shares` are of the ages up to it."""
    capped, entering = shares[-1], shares[-2]
    if capped < 1e-300 or (penalty.settles_at or math.inf) <= cap:
        return 0.0
    staying = capped / (capped + entering)
    if staying * math.exp(penalty.growth_rate) > 1 - 1e-4:
        return math.inf
    beyond = np.arange(1, 60 / -(math.log(staying) + penalty.growth_rate) + 2)
    with np.errstate(invalid="ignore", over="ignore"):
        terms = staying**beyond * (penalty.at(cap + beyond) - penalty.at(cap))
    return float(capped * (1 - staying) * np.nan_to_num(terms, posinf=0.0).sum())


def raised(cap: int, shares: Array, penalty: Penalty, excess: float) -> int:
    """The cap at which a cap cost that is `excess` times too large should pass."""
    if excess <= 1:
        return cap
    young, old = len(shares) // 2, 3 * len(shares) // 4
    if not (math.isfinite(excess) and young < old and 0 < shares[old] < shares[young] / 2):
        return 2 * cap
    rate = math.log(shares[young] / shares[old]) / (old - young) - penalty.growth_rate
    return min(cap + 2 + math.ceil(1.05 * math.log(excess) / max(rate, 1e-9)), 5 * cap)
