"""A policy's long-run figures, with no reference to the optimum."""

import math
import warnings
from typing import Any, NamedTuple

from aoi_gym.exact.chain.description import EPSILON, build_chain
from aoi_gym.exact.scoring.horizon import Tail
from aoi_gym.exact.scoring.occupancy import Occupancy, find_occupancy
from aoi_gym.link import Link
from aoi_gym.support.errors import AccuracyWarning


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


def measure(policy: Any, link: Link) -> Figures:
    chain = build_chain(link)
    occupancy = find_occupancy(policy, chain)
    horizon, tail = occupancy.horizon, occupancy.tail
    flow = occupancy.run(horizon)
    steps, step_ages, switches = occupancy.totals(flow)
    finished = steps * chain.finishes
    delivery_rate = float(finished.sum()) * (1 - link.loss)
    if occupancy.stall_chance > 0:
        inf, nan = math.inf, math.nan
        return Figures(inf, inf, delivery_rate, nan, nan, 0.0, tail, occupancy)
    if tail == "assumed":
        warnings.warn(
            f"on {link} this policy's epochs outlast age {horizon:,}. The result takes it to stay "
            "as it is there, which held at a sample of older ages; subclass aoi_gym.Policy and "
            "define change_points to make that certain",
            AccuracyWarning,
            stacklevel=3,
        )

    average_age = float(step_ages @ chain.age_weight + steps @ chain.base_cost)
    peaks = step_ages @ chain.finishes + finished @ (chain.remaining - 1)
    wasted = switches @ (chain.size - chain.remaining) + link.loss * (finished @ chain.size)
    epoch = 1 / delivery_rate
    error = EPSILON * (64 + 4 * (min(horizon, epoch) + link.max_size)) * average_age
    if tail == "negligible":
        # As if what is left took up to ten mean epochs more to deliver.
        error += float(flow.overflow_ages.sum() + 10 * epoch * flow.overflow.sum()) * 10 * epoch
    return Figures(
        average_age,
        float(peaks / finished.sum()),
        delivery_rate,
        float(switches[1:].sum()),
        float(wasted),
        error,
        tail,
        occupancy,
    )
