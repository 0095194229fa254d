"""Where the search for a horizon begins, and the refusal of links that need too long a one."""

import math

import numpy as np

from aoi_gym.exact.solving.recording import TIE
from aoi_gym.exact.solving.values import Values
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.support.errors import LimitError

MAX_WORK = 500_000_000  # of one pass
_CHEAP_WORK = 4_000_000


def first_horizon(values: Values) -> tuple[int, int, bool]:
    """Give `values` a first guess, and return a horizon, its limit, and whether it should do."""
    link, graph, work = values.chain.link, values.chain.graph, values.work_per_age
    limit = min(
        values.chain.layout.least_age + MAX_WORK // work, AGE_LIMIT - 1, values.model.oldest
    )
    if not values.plain:
        return (
            _without_closed_form(values, limit),
            limit,
            values.model.penalty.settles_at is not None,
        )
    values.cost = float(graph.arrivals[-1])
    cheap = min(_CHEAP_WORK // work, limit)
    if link.p and 50 * (1 / link.p + values.cost) / (1 - link.loss) < cheap:
        return cheap, limit, True
    values.refine(0, 0.0, most_passes=3)
    age, epoch = values.cost, float(values.beyond.slots[0])
    # An epoch outlasts n mean epochs with a chance of about exp(-n).
    plausible = max(age, int(graph.entries[-1][0])) + 25 * epoch
    # Past this, rounding hides the gain of a switch: the age would be right but the rule wrong.
    blurred = 2 * TIE * age * epoch > 1 and graph.depth > 1
    if not (expected := plausible if blurred else min(values.needed_horizon, plausible)) <= limit:
        raise too_large(link, expected, limit)
    # Where it is cheap, go all the way, so that even absurdly rare states are decided optimally.
    first = max(cheap, math.ceil(min(age + plausible / 8, limit)))
    return first, limit, values.needed_horizon < first


def _without_closed_form(values: Values, limit: int) -> int:
    chain, penalty = values.chain, values.model.penalty
    link, longest_gap = chain.link, float(chain.service.gaps[-1])
    epoch = (link.mean_gap + link.sizes.mean) / (1 - link.loss)
    if penalty.settles_at is not None:
        horizon = max(penalty.settles_at, link.min_size)
        expected = horizon + 10 * epoch
    else:
        # Waiting pays until what it adds to the penalties outweighs an update's price.
        waits = 2 ** np.arange(0, 40, 0.25) if link.price else np.zeros(1)
        with np.errstate(invalid="ignore", over="ignore"):
            added = waits * (penalty.at(waits) - penalty.at(waits / 2))
        idle = waits[min((added < link.price * link.min_size).sum(), len(waits) - 1)]
        horizon = math.ceil(min(int(chain.graph.entries[-1][0]) + idle + 4 * epoch, 1e18))
        expected = horizon + 20 * link.mean_gap / (1 - link.loss)
    if expected > limit and not (penalty.growth_rate and limit == values.model.oldest):
        raise too_large(link, expected, limit)
    values.horizon = min(horizon, limit)
    # No better than always skipping, so that the old values start from above.
    values.beyond.slots[:] = (
        2 * (2 * link.max_size + max(link.mean_gap, longest_gap)) / (1 - link.loss)
    )
    top = penalty.at(values.horizon + (not penalty.growth_rate) * longest_gap)
    values.beyond.value[:] = values.beyond.slots * (top + link.price)
    return values.horizon


def too_large(link: Link, ages: float, limit: int) -> LimitError:
    remedy = "larger p, smaller sizes" + (", a lower price" if link.price > 0 else "")
    return LimitError(
        f"the link {link} is too large to solve exactly: ages up to about {ages:.3g} matter, and "
        f"the limit for this link is {limit:,}; use longer slots ({remedy})"
    )
