"""A policy's long-run figures, with no reference to the optimum."""

import math
import warnings
from typing import NamedTuple

from aoi_gym.exact.chain.costs import CostModel, always_diverges
from aoi_gym.exact.chain.description import EPSILON, Chain
from aoi_gym.exact.scoring.cost import average_penalty
from aoi_gym.exact.scoring.decisions import Decisions
from aoi_gym.exact.scoring.horizon import NEGLIGIBLE, Tail
from aoi_gym.exact.scoring.occupancy import Occupancy, find_occupancy
from aoi_gym.link import link_over
from aoi_gym.policies.base import PolicyLike
from aoi_gym.support.errors import AccuracyWarning, LimitError

_LEAST_CHANCE = 1e-290


class Figures(NamedTuple):
    """See `Evaluation`."""

    average_age: float
    peak_age: float
    delivery_rate: float
    preemption_rate: float
    wasted_share: float
    error_bound: float
    tail: Tail
    occupancy: Occupancy
    average_cost: float
    airtime: float
    cost_error_bound: float


def measure(policy: PolicyLike, chain: Chain) -> Figures:
    link, decisions = chain.link, Decisions(policy, chain)
    unpriced = chain._replace(link=link_over(link.to_dict(), {"price": 0})) if link.price else chain
    if always_diverges(chain):
        ages = chain._replace(link=link_over(link.to_dict(), {"penalty": "age"}))
        return measure(policy, ages)._replace(average_cost=math.inf, cost_error_bound=0.0)
    figures = _of_the_age(find_occupancy(decisions, chain, NEGLIGIBLE))
    cost, error = figures.average_age, figures.error_bound
    if link.penalty != "age":
        model = CostModel(unpriced)
        cost, error = _of_the_penalty(figures, model)
        if (settles_at := model.penalty.settles_at) and figures.tail == "negligible":
            # Late slots can be so rare that the ages passed over matter, or hold all the cost.
            top = float(model.penalty.at(settles_at))
            if top and (error > 1e-12 * cost or figures.occupancy.horizon < settles_at):
                negligible = max(NEGLIGIBLE * cost / top, _LEAST_CHANCE)
                figures = _of_the_age(find_occupancy(decisions, chain, negligible))
                cost, error = _of_the_penalty(figures, model)
                error += top * _LEAST_CHANCE * (cost == 0)

    if figures.tail == "assumed" and (cost < math.inf or figures.average_age < math.inf):
        warnings.warn(
            f"on {link} this policy's epochs outlast age {figures.occupancy.horizon:,}. The result "
            "takes it to stay as it is there, which held at a sample of older ages; subclass "
            "aoi_gym.Policy and define change_points to make that certain",
            AccuracyWarning,
            stacklevel=3,
        )
    if error > 1e-9 * cost > 0 and not link.costs_age:
        warnings.warn(
            f"on {link} this policy's cost is only known to within {error:.1g}, because its "
            "epochs are so long",
            AccuracyWarning,
            stacklevel=3,
        )
    paid = link.price * figures.airtime
    return figures._replace(average_cost=cost + paid, cost_error_bound=error + 1e-13 * paid)


def _of_the_penalty(figures: Figures, model: CostModel) -> tuple[float, float]:
    occupancy, penalty = figures.occupancy, model.penalty
    if occupancy.stall_chance > 0 and penalty.settles_at is None:
        return math.inf, 0.0
    if (oldest := max(occupancy.horizon, penalty.settles_at or 0)) > model.oldest:
        raise LimitError(
            f"on {occupancy.chain.link} the cost needs ages up to {oldest:,}, and the limit is "
            f"{model.oldest:,}; use longer slots, or simulate"
        )
    cost, error = average_penalty(occupancy, model) if figures.delivery_rate else (0.0, 0.0)
    if occupancy.stall_chance:
        cost += occupancy.stall_chance * float(penalty.at(penalty.settles_at))
    rounding = EPSILON * (64 + 4 * min(oldest, 10**4)) + occupancy.uncertainty
    return cost, error + rounding * cost if cost < math.inf else 0.0


def _of_the_age(occupancy: Occupancy) -> Figures:
    chain, horizon, tail = occupancy.chain, occupancy.horizon, occupancy.tail
    link, nodes, rows = chain.link, chain.nodes, len(chain.graph.rows)
    flow = occupancy.run(horizon, tagged=link.buffer)
    tallies, switches, step_ages = occupancy.totals(flow)
    steps, finishes = tallies[:, 0], nodes.finishing.sum(axis=1)
    finished = float(steps @ finishes)
    delivery_rate = finished * (1 - link.loss)
    airtime = float(steps @ nodes.airtime) + occupancy.stall_chance * occupancy.stalled_airtime
    if occupancy.stall_chance > 0:
        inf, nan = math.inf, math.nan
        return Figures(
            average_age=inf,
            peak_age=inf,
            delivery_rate=delivery_rate,
            preemption_rate=nan,
            wasted_share=nan,
            error_bound=0.0,
            tail=tail,
            occupancy=occupancy,
            average_cost=inf,
            airtime=airtime,
            cost_error_bound=0.0,
        )

    age = float(step_ages @ chain.graph.undelivered[: len(steps)] + steps @ nodes.base_age)
    before_end = (nodes.finishing * (nodes.remaining[:, None] - chain.service.last)).sum(axis=1)
    peak_age = float(step_ages @ finishes + steps @ before_end) / finished
    # An update has been sent for as long as it is old, less the slots for which it was held.
    elapsed = nodes.size - nodes.remaining
    dropped = switches[:, 0] @ elapsed[:rows] - switches[1:, 1:].sum()
    ended = steps @ (finishes * (elapsed + 1) + before_end) - (finishes @ tallies[:, 1:]).sum()
    wasted = max(float(dropped + link.loss * ended), 0.0)

    epoch = 1 / delivery_rate
    error = (
        EPSILON * (64 + 4 * (min(horizon, epoch) + link.max_size)) + occupancy.uncertainty
    ) * age
    if tail == "negligible":
        # As if what is left took up to ten mean epochs more to deliver.
        left = flow.overflow_ages.sum() + 10 * epoch * flow.overflow[:, 0].sum()
        error += float(left) * 10 * epoch
    preemptions = float(switches[1:, 0].sum())
    return Figures(
        average_age=age,
        peak_age=peak_age,
        delivery_rate=delivery_rate,
        preemption_rate=preemptions,
        wasted_share=wasted,
        error_bound=error,
        tail=tail,
        occupancy=occupancy,
        average_cost=age,
        airtime=airtime,
        cost_error_bound=error,
    )
