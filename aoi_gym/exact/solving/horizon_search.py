"""The optimum with no age cap: this chooses the horizon, and proves the bounds.

Past the horizon a plain link has its closed form. On any other, a step is charged as if it began
at the horizon (and grew on from there, for `exp`). That is exact once a bounded penalty has
settled. Otherwise it is off by at most some *slack*, and the horizon grows until adding or taking
away that slack changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.solving.first_horizon import first_horizon, too_large
from aoi_gym.exact.solving.fixed_point import AT_CEILING, UNSETTLED, rounding_allowance
from aoi_gym.exact.solving.old_ages import most_regret
from aoi_gym.exact.solving.recording import TIE, Record
from aoi_gym.exact.solving.values import Values
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError

_SLOW_WORK = 4_000_000  # of one pass
_CHEAP_RULE_WORK = 50_000
_TRUNCATION = 1e-12
_WIDEST_BOUNDS = 1e-6
_NO_EXCEPTIONS = np.empty((0, 5), np.int64)


class Optimum(NamedTuple):
    average_cost: float
    bounds: tuple[float, float]
    last_switch: Array
    exceptions: Array  # as `ThresholdPolicy` takes them
    horizon: int
    complete: bool
    passes: int
    values: Values | None  # None if no delivery is worth its cost


def find_optimum(chain: Chain, thrifty: bool = True) -> Optimum:
    link, values = chain.link, Values(chain)
    truncation = _find_values(values, thrifty)
    cost, ages, complete = values.cost, values.horizon, truncation is None
    horizon = ages
    if not complete and values.plain:
        # Decisions just below a cut horizon are bent by the cut, so the rule's pass starts higher.
        further = (ages - link.min_size) // 2
        horizon += further if link.gaps else min(further, math.ceil(2 * values.beyond.slots[0]))
    elif not complete:  # where it is cheap, decide far older ages than the cost needs
        ages = horizon = max(
            ages, min(_CHEAP_RULE_WORK // values.work_per_age, values.model.oldest)
        )
    record, achieved = values.rule(ages, horizon)
    last_switch, exceptions = record.last_switch, _exceptions(chain, record)

    if values.status == AT_CEILING:
        if link.price:
            last_switch[0], exceptions = 0, exceptions[exceptions[:, 0] > 0]
        most = float(values.model.penalty.at(ages))
        return Optimum(
            average_cost=most,
            bounds=(cost, most),
            last_switch=last_switch,
            exceptions=exceptions,
            horizon=ages,
            complete=True,
            passes=values.passes,
            values=None,
        )
    if values.status == UNSETTLED:
        if np.abs(achieved).max() > 2e-11 * cost * values.beyond.slots[0]:
            return find_optimum(chain, thrifty=False)
        values.iterate.residual[:] = achieved
    bounds = _bounds(values, achieved, truncation or 0.0)
    return Optimum(
        average_cost=cost,
        bounds=bounds,
        last_switch=last_switch,
        exceptions=exceptions,
        horizon=ages,
        complete=complete,
        passes=values.passes,
        values=values,
    )


def _find_values(values: Values, thrifty: bool) -> float | None:
    """Refine `values` to the end. Returns the most that the horizon can cost; None if nothing."""
    horizon, limit, final = first_horizon(values)
    bounded = values.model.penalty.settles_at is not None
    measured: list[tuple[int, float]] = []
    # A horizon that is only a step on the way needs no great accuracy.
    rough = 1e-4
    while True:
        slow = values.work_per_age * min(horizon, values.needed_horizon) > _SLOW_WORK
        # There the pass that records the rule will serve as the last round's.
        one_short = slow and final and values.plain and thrifty
        values.refine(horizon, (1e-8 if one_short else 1e-12 * slow) if final else rough)
        exact = bounded or values.needed_horizon < horizon + 1
        truncation = 0.0 if exact else _truncation(values)
        allowed = (10 if slow else 1) * _TRUNCATION * values.cost
        if truncation <= allowed:
            if one_short:
                values.refine(horizon, 0.0, most_passes=0)
            if final:
                return None if exact else truncation
            final = True
        elif horizon >= limit:
            raise too_large(values.chain.link, 2.0 * limit, limit)
        else:
            measured.append((horizon, truncation))
            expected = _extrapolate(measured, allowed / 3)
            final, rough = expected <= 2.5 * horizon, 1e-7
            horizon = min(math.ceil(max(expected, 1.05 * horizon) if final else 2 * horizon), limit)


def rough_optimum(chain: Chain) -> float:
    """The optimum of a link with a price, quickly and with no bounds: a guide for a search."""
    values = Values(chain)
    horizon, limit, exact = first_horizon(values)
    further = math.ceil(12 * _shortest_epoch(values))
    values.refine(horizon if exact else min(horizon + further, limit), 1e-9)
    return values.cost


def _extrapolate(measured: list[tuple[int, float]], allowed: float) -> float:
    """The horizon at which the truncation is allowed, if it keeps its rate of decay."""
    (young, much), (old, less) = measured[max(len(measured) - 2, 0)], measured[-1]
    if not (0 < less < much / 2 < math.inf and allowed > 0):
        return math.inf
    return old + (old - young) * math.log(less / allowed) / math.log(much / less)


def _truncation(values: Values) -> float:
    """How much the average cost can depend on what happens past the horizon."""
    chain, cost, horizon, beyond = values.chain, values.cost, values.horizon, values.beyond
    penalty, (entry_value, residual) = values.model.penalty, values.iterate[:2]
    if values.status == AT_CEILING or (values.plain and horizon < cost):
        return math.inf
    if values.plain:
        slacks = [-2 * most_regret(chain, cost, entry_value)]
    elif penalty.growth_rate:  # only the terms that do not grow are misjudged
        constant = cost + chain.link.price + float(np.abs(entry_value).max())
        slack = 2 * constant * float(beyond.slots.max())
        slacks = [-slack, slack]
    else:
        # A stretch of e mean epochs is outlasted with a chance below 1/e, from any place.
        stretch = math.e * float(beyond.slots.max()) + float(chain.service.gaps[-1])
        count = np.arange(80)
        rise = penalty.at(horizon + (count + 2) * stretch) - penalty.at(horizon)
        unsettled = 0.2 * float((np.abs(beyond.value) + cost * beyond.slots).max())
        slacks = [-unsettled, unsettled + stretch * float(rise @ np.exp(-count))]
    moved = np.abs([values.residual_with(slack) - residual for slack in slacks])
    return float(_beyond_rounding(values, moved).max()) / _shortest_epoch(values)


def _beyond_rounding(values: Values, differences: Array) -> Array:
    """Of the live entries. A value far above an epoch's cost is rare in proportion, so its
    rounding counts for less; else it would swamp a small average."""
    value, epoch = np.abs(values.iterate.value), values.cost * values.iterate.slots
    share = np.minimum(8 * epoch / (value + epoch + 1e-300), 1.0)
    weighed = np.where(np.abs(differences) < 1e-11 * value, differences * share, differences)
    return weighed[..., values.chain.graph.entries["live"] > 0]


def _shortest_epoch(values: Values) -> float:
    """No policy's mean time between deliveries is less."""
    if values.plain:
        return float(values.beyond.slots[0])
    link = values.chain.link
    return max(link.min_size, link.mean_gap) / (1 - link.loss)


def _bounds(values: Values, achieved: Array, truncation: float) -> tuple[float, float]:
    """`achieved` is F - h for the rule that is returned."""
    link, cost, epoch = values.chain.link, values.cost, _shortest_epoch(values)
    residual, longest = values.iterate.residual, epoch
    if not values.plain:
        residual, achieved = _beyond_rounding(values, np.array([residual, achieved]))
        longest = max(epoch, float(values.iterate.slots[0]))
    rounding = rounding_allowance(values.horizon + link.max_size, longest)
    margin = truncation + (rounding + 8 * TIE * longest / link.mean_gap) * cost
    low = cost + min(*residual.tolist(), 0.0) / epoch - margin
    high = cost + max(*achieved.tolist(), 0.0) / epoch + margin
    if not high - low <= _WIDEST_BOUNDS * cost:
        raise ConvergenceError(
            f"the optimum of {link} is only known to lie in {(low, high)}, because rounding is too "
            "large on this link; use longer slots"
        )
    return max(low, 0.0), high


def _exceptions(chain: Chain, record: Record) -> Array:
    if record.found == 0:
        return _NO_EXCEPTIONS
    row, column, first, last = record.exceptions[1 : record.found + 1].T
    rows = chain.graph.rows[row]
    if not chain.link.is_plain:  # so that "from age n on" reads as just that
        first = np.where(first <= rows["youngest"], 1, first)
    state = (rows["remaining"], rows["size"], chain.graph.arrivals[column])
    return np.column_stack((*state, first, last))
