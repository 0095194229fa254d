"""An `AdaptiveSender` on a trace, called as a real sender would call it."""

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.arrivals.timeline import Timeline
from aoi_gym.simulation.ordered import Walk
from aoi_gym.simulation.player import Stretch
from aoi_gym.transition import at_rest


def play_online(sender: AdaptiveSender, timeline: Timeline) -> Stretch:
    """It keeps what it had learned, and learns more."""
    step, told = timeline.ticks_a_slot, 0  # the sender's clock is in slots, and never goes back

    def finish(tick: int) -> None:
        nonlocal told
        told = max(told + 1, tick // step)
        sender.on_finish(told)

    walk = Walk(timeline.first_age, sender.kind["buffer"], finish)
    sizes = np.maximum((timeline.amounts + step // 2) // step, 1).tolist()
    sender.restart()
    for tick, length, size in zip(
        timeline.arrivals.tolist(), timeline.amounts.tolist(), sizes, strict=True
    ):
        walk.wait_until(tick)
        told = max(told, tick // step)
        switch = sender.on_arrival(told, size)
        if not sender.busy:  # an update that began in this very slot gives way, even to a wait
            walk.state = at_rest(walk.state[0])
        walk.step(length, 0, switch)
    return walk.end_stretch()
