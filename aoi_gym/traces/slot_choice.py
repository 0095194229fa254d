"""A slot length that suits a capture."""

import math
from fractions import Fraction

import numpy as np

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.solving.first_horizon import first_horizon
from aoi_gym.exact.solving.values import Values
from aoi_gym.logs.readers.units import Quantity, parse_duration, parse_rate
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.capture import MOST_VARYING_SLOTS, Capture
from aoi_gym.traces.fitting import fit

_MOST_SLOTS_A_GAP, _MOST_SLOTS_AN_UPDATE = 1000, 25


def suggest_slot(
    capture: Capture, rate: Quantity | Capacity, above: Quantity | None = None
) -> Fraction:
    """A round slot, in seconds, whose fitted link is within the solver's limits.

    It is about a quarter of the median gap or sending time, whichever is less. It is longer on
    a nearly idle link, and where updates come in bursts. Given `above`, it is the next
    one that works after that.

    Args:
        capture: What `read_capture` returned.
        rate: The link's rate, or its capacity.
        above: A slot that was too fine.

    Returns:
        1, 2 or 5 times a power of ten.
    """
    mean_rate = rate.mean_rate if isinstance(rate, Capacity) else parse_rate("rate", rate)
    if above is None:
        gap = _median(np.diff(capture.ticks)) * capture.tick_seconds
        sending = _median(capture.amounts) * capture.amount_bits / mean_rate
        shortest = min(filter(None, (gap, sending)), default=Fraction(4))
        mean_gap = Fraction(capture.seconds) / max(len(capture.ticks) - 1, 1)
        within_bursts = min(sending, mean_gap) / _MOST_SLOTS_AN_UPDATE
        floor = max(shortest / 4, gap / _MOST_SLOTS_A_GAP, within_bursts) / 2
    else:
        floor = parse_duration("slot", above)
    decade = Fraction(10) ** math.floor(math.log10(floor))
    while True:  # ends, since a long enough slot makes every size 1
        for slot in (decade, 2 * decade, 5 * decade):
            if slot > floor and _is_solvable(capture, slot, rate):
                return slot
        decade *= 10


def _median(values: Array) -> int:
    return int(np.median(values[values > 0])) if (values > 0).any() else 0


def _is_solvable(capture: Capture, slot: Fraction, rate: Quantity | Capacity) -> bool:
    if isinstance(rate, Capacity):
        return capture.seconds / slot < MOST_VARYING_SLOTS / 2
    try:
        trace = capture.to_trace(slot, rate)
        for part in (trace, trace.halves()[0]) if len(trace) >= 4 else (trace,):
            link = fit(part).link
            first_horizon(Values(build_chain(link)))
    except LimitError:
        return False
    return True
