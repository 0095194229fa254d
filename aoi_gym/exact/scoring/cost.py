"""A policy's average penalty, for penalties other than the plain age."""

import math

import numpy as np

from aoi_gym.exact.chain.costs import CostModel
from aoi_gym.exact.scoring.closure import Closure
from aoi_gym.exact.scoring.occupancy import Occupancy
from aoi_gym.penalty import Penalty

_MAX_WORK = 20_000_000
_SUMMED_TERMS = 20_000


def average_penalty(occupancy: Occupancy, model: CostModel) -> tuple[float, float]:
    """Over the epochs that end, with an estimate of the error. `model` has no price."""
    penalty, horizon = model.penalty, max(occupancy.horizon, 1)
    if penalty.settles_at is not None and occupancy.closure is not None:
        horizon = max(horizon, penalty.settles_at)
    value, late = _up_to(occupancy, model, horizon)
    if occupancy.closure is None or penalty.settles_at is not None or penalty.growth_rate:
        return value, late * (occupancy.closure is None)
    # A power or a logarithm has no closed form. Look further until the tail's shape is no matter.
    limit = min(model.oldest, max(_MAX_WORK // occupancy.chain.work_per_age, 4 * horizon))
    error = late
    while error > 1e-14 * value and horizon < limit:
        horizon = min(4 * horizon + 256, limit)
        earlier, (value, late) = value, _up_to(occupancy, model, horizon)
        error = min(abs(value - earlier), late)
    return value, error


def _up_to(occupancy: Occupancy, model: CostModel, horizon: int) -> tuple[float, float]:
    """The average penalty, and its part from past the horizon; without a closure, a guess at it."""
    chain, penalty, costs = occupancy.chain, model.penalty, model.up_to(horizon)
    graph, closure = chain.graph, occupancy.closure
    flow = occupancy.run(horizon, costs=costs)
    steps = flow.steps[: graph.places, 0]
    young = float(flow.cost[0] + steps @ costs.base)
    if closure is None:
        # As if what is left took ten mean epochs more to deliver, at the penalty that it has now.
        slots = 10 * flow.overflow.sum() / occupancy.epoch_rates.sum()
        return young, float(slots * penalty.at(horizon + chain.service.gaps[-1]))

    visits = closure.follow(flow.overflow)[0]
    late_steps = closure.steps(visits)[: graph.places, 0]
    young += float(late_steps @ costs.base)
    if penalty.growth_rate:
        growing = Closure(chain, flow.table, penalty.growth_rate)
        with np.errstate(all="ignore"):
            grown = growing.follow_growing(flow.overflow_ages[:, None])
        if grown is None:
            return math.inf, 0.0
        late = float(growing.steps(grown)[: graph.places, 0] @ costs.table[horizon, costs.kind])
        return young + late, late
    undelivered = graph.undelivered[: graph.places]
    if (share := float(late_steps @ undelivered)) == 0:
        return young, 0.0
    ages = closure.steps(closure.follow_ages(flow.overflow_ages[:, None], visits))
    mean_age = float(ages[: graph.places, 0] @ undelivered) / share
    late = share * _geometric_mean(penalty, horizon + 1, mean_age - horizon - 1)
    return young + late, late


def _geometric_mean(penalty: Penalty, first: int, excess: float) -> float:
    """The mean penalty at `first` plus a geometric number of slots whose mean is `excess`."""
    if penalty.settles_at is not None or not excess > 0:
        return float(penalty.at(first))
    rate, slots = math.log1p(1 / excess), np.arange(min(_SUMMED_TERMS, 64 + 120 * (excess + 1)))
    edge = len(slots) - 0.5
    with np.errstate(over="ignore"):
        total = float(penalty.at(first + slots) @ np.exp(-rate * slots)) / (1 + excess)
        if math.isinf(penalty.at(first + 200 / rate)):
            return math.inf

        def rest(log_decays: float) -> float:
            decays = math.exp(log_decays)
            return float(penalty.at(first + decays / rate)) * math.exp(log_decays - decays)

        if rate * edge < 100:
            from scipy.integrate import quad  # slow to import, and seldom needed

            integral = quad(rest, math.log(rate * edge), math.log(200), epsrel=1e-13, limit=400)
            total += integral[0] / (rate * (1 + excess))
    return total
