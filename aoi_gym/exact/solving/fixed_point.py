"""Repeats the backward pass until an epoch's values are consistent: F = h.

With the residual r = F - h and the epoch lengths T, one round is

    change = sum(w * r) / sum(w * T);   J += change;   h += r - change * T;   h -= min(h)

That is Newton's step in J and value iteration in h. Most epochs forget their start quickly, so it
is fast, and `acceleration.py` helps where they do not. The weights w favour the entries whose
values are small, which keeps a tiny J accurate. Unless the link is plain, those can have epochs
far shorter than the mean, and the step would overshoot. There T in `change` is the longest epoch.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.costs import Costs
from aoi_gym.exact.chain.description import EPSILON
from aoi_gym.exact.chain.steps import Graph, Service
from aoi_gym.exact.solving.acceleration import MEMORY, History, accelerate
from aoi_gym.exact.solving.backward import (
    SLOTS,
    VALUE,
    PastHorizon,
    Plan,
    Work,
    backward_pass,
    set_step_values,
)
from aoi_gym.exact.solving.old_ages import fill_affine, last_age_that_matters
from aoi_gym.exact.solving.recording import Record
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import helper, in_place, inlined, int64

CONVERGED, UNSETTLED, AT_CEILING = range(3)
_MOST_SETBACKS = 12  # after which the plain iteration, which is surer, goes on alone
_SLOW_PASS = 10**6


class Iterate(NamedTuple):
    """The input and the output of the last pass, by entry."""

    value: Array
    residual: Array
    slots: Array
    affine: Array  # see `old_ages.py`; on any link, `PastHorizon` is its [:, BEFORE]
    rounds: Array  # room for the acceleration

    @classmethod
    def of(cls, graph: Graph) -> "Iterate":
        entries = len(graph.entries)
        by_entry, rounds = np.zeros((3, entries)), np.empty((2 * MEMORY + 3, entries + 1))
        by_entry[2] = 1.0
        return cls(
            value=by_entry[0],
            residual=by_entry[1],
            slots=by_entry[2],
            affine=np.zeros((3, 2, graph.places)),
            rounds=rounds,
        )


class Search(NamedTuple):
    horizon: int
    tolerance: float  # relative; 0 is as far as rounding allows
    most_passes: int  # with 0, it takes the one step and runs no pass
    plain: bool  # old ages are known in closed form, and the horizon is only an upper limit
    remembered: int = -1  # rounds in the acceleration, if this goes on from another horizon
    ceiling: float = np.inf  # the cost of a slot at the horizon: never sending costs no more
    old_ages_matter: bool = False  # so settle them to rounding, in every pass
    most_repeats: int = 0


def rounding_allowance(steps: float, epoch_slots: float) -> float:
    """The relative error that rounding may leave in a pass: some ulps for each step of an epoch."""
    return EPSILON * (64 + 4 * min(steps, epoch_slots))


_rounding_allowance = inlined(rounding_allowance)


@in_place
def converge(
    graph: Graph,
    service: Service,
    costs: Costs,
    cost: float,
    iterate: Iterate,
    beyond: PastHorizon,
    search: Search,
    work: Work,
    nothing: Record,
) -> tuple[int, float, int, float, int, int]:
    """Take one step from J = `cost` and `iterate`, and go on from there.

    Returns the status, J, the horizon, the one that a plain link needs, the passes, and the rounds
    remembered.
    """
    value, affine = iterate.value, iterate.affine
    horizon, needed, status, passes = search.horizon, np.inf, UNSETTLED, 0
    error, previous, damping, used, setbacks = np.inf, np.inf, 1.0, search.remembered, 0
    goes_on = used >= 0
    while (status == UNSETTLED) & (passes < max(search.most_passes, 1)):
        shifted = goes_on & ((passes == 1) | (search.most_passes == 0))  # to this horizon
        passes, earlier = passes + 1, cost
        trusted = ((error < 0.1) & (error < 2 * previous)) | (goes_on & (passes == 1))
        setbacks += (used > 1) & (not trusted)
        used = used if trusted & (setbacks < _MOST_SETBACKS) else int64(-1)
        cost, rise, used = _improve(graph, iterate, cost, damping, search, used, shifted)

        settle_to = 0.0
        if search.plain:
            set_step_values(graph, costs, cost, value, work.step_value)
            fill_affine(graph, service, work.step_value, affine)
            needed = last_age_that_matters(graph, affine, cost)
            horizon = max(int(min(needed, float(search.horizon))), graph.entries[0].age)
        elif search.old_ages_matter | (error > 1e-2):
            # From above, values fall as fast as the best policy delivers. From below they can
            # creep, since waiting costs little when J is near the ceiling.
            for place in range(graph.places):
                beyond.value[place] += rise + max(earlier - cost, 0.0) * beyond.slots[place]
            rough = 1e-3 * graph.slots[0] / beyond.slots[0]
            settle_to = 4 * EPSILON if search.old_ages_matter else rough
        if search.most_passes == 0:
            break
        # Near the end the lengths hardly change, so a slow pass leaves them out.
        known = goes_on | (error < 1e-2) | (search.plain & (passes > 1))
        with_slots = (settle_to > 0) | (not known) | (horizon * len(graph.slots) < _SLOW_PASS)
        plan = Plan(horizon, with_slots, 0.0, settle_to, search.most_repeats)
        if not backward_pass(graph, costs, cost, value, beyond, plan, work, nothing):
            break

        previous = error
        error, least, longest = _take_result(graph, iterate, cost, work.entry, with_slots)
        stalled = error > 0.7 * previous
        allowance = _rounding_allowance(float(horizon + graph.arrivals[-1]), longest)
        if (error <= max(search.tolerance, 16 * EPSILON)) | (stalled & (error <= allowance)):
            status = CONVERGED
        elif (cost == search.ceiling) & (least >= 0):
            status = AT_CEILING
        if stalled & (passes > 8) & (used <= 1):
            damping = 0.5  # the epochs may cycle
    return status, cost, horizon, needed, passes, used


@helper
def _take_result(
    graph: Graph, iterate: Iterate, cost: float, result: Array, with_slots: bool
) -> tuple[float, float, float]:
    """Returns the largest relative residual, the least residual and the longest epoch."""
    value, residual, slots, _, _ = iterate
    error, least, longest = 0.0, np.inf, 0.0
    for entry in range(len(value)):
        residual[entry] = result[VALUE, entry] - value[entry]
        slots[entry] = result[SLOTS, entry] if with_slots else slots[entry]
        if graph.entries[entry].live:
            scale = abs(value[entry]) + cost * slots[entry] + 1e-300
            error = max(abs(residual[entry]) / scale, error)
            least, longest = min(least, residual[entry]), max(longest, slots[entry])
    return error, least, longest


@helper
def _improve(
    graph: Graph,
    iterate: Iterate,
    cost: float,
    damping: float,
    search: Search,
    used: int,
    shifted: bool,
) -> tuple[float, float, int]:
    """One round, accelerated unless `used` is -1. Returns J, the most that h rose, and `used`."""
    value, residual, slots, _, rounds = iterate
    count, gained, length, least, rise = len(value), 0.0, 0.0, np.inf, 0.0
    ceiling, longest, weights = search.ceiling, 0.0, 0.0
    free = False  # some entry costs nothing so far, and then J stays 0
    for entry in range(count):
        best = value[entry] + residual[entry]
        scale = abs(value[entry]) + abs(best) + cost * slots[entry] + 1e-290
        weight = graph.entries[entry].live / scale
        gained, length = gained + weight * residual[entry], length + weight * slots[entry]
        longest, weights = max(longest, slots[entry] * (weight > 0)), weights + weight
        free |= (weight > 0) & (cost == 0) & (best == 0)
        rounds[0, entry] = rounds[0, entry] if used > 0 else weight
    length = length if search.plain else longest * weights
    improved = 0.0 if free else min(max(cost + damping * gained / length, 0.0), ceiling)

    result, step = rounds[1], rounds[2]  # the last column is J's
    for entry in range(count):
        result[entry] = value[entry] + damping * residual[entry] - (improved - cost) * slots[entry]
        least = min(least, result[entry]) if graph.entries[entry].live else least
    for entry in range(count):
        result[entry] -= least
        step[entry] = result[entry] - value[entry]
    result[count], step[count] = improved, improved - cost
    if (used >= 0) & (improved > 0) & (improved < ceiling):
        rounds[0, count] = rounds[0, count] if used else 1 / improved
        history = History(rounds[3 : 3 + MEMORY], rounds[3 + MEMORY :], rounds[0])
        used = accelerate(history, used, result, step, shifted)
    else:
        used = int64(0)
    for entry in range(count):
        rise, value[entry] = max(rise, result[entry] - value[entry]), result[entry]
    return min(max(result[count], 0.0), ceiling), rise, used
