"""An `AdaptiveSender` on a trace, called as a real sender would call it."""

from array import array

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.simulation.player import Stretch
from aoi_gym.traces.trace import Trace


def play_online(sender: AdaptiveSender, trace: Trace) -> Stretch:
    """It keeps what it had learned, and learns more."""
    fresh, sent, never = array("q", (0, trace.first_age)), 0, 2**62
    born = start = held_since = held_size = 0
    ends = never
    sender.restart()
    for slot, size in zip(
        [*trace.arrivals.tolist(), trace.slots], [*trace.sizes.tolist(), 0], strict=True
    ):
        while ends <= slot:
            fresh.extend((ends, ends - born))
            sent, start = sent + ends - start, ends
            born, ends = (held_since, ends + held_size) if sender.on_finish(ends) else (0, never)
        if ends != never:
            sent, start = sent + slot - start, slot
        if size and sender.on_arrival(slot, size):
            born, start, ends = slot, slot, slot + size
        elif sender.busy:
            held_since, held_size = slot, size
        else:
            ends = never
    return Stretch.of_deliveries(np.array(fresh).reshape(-1, 2), sent, trace.slots)
