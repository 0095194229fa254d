"""An `AdaptiveSender` on a trace. It keeps what it had learned, and learns more."""

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.policies.layout import Layout
from aoi_gym.simulation.arrivals.timeline import Timeline
from aoi_gym.simulation.ordered import Walk
from aoi_gym.simulation.player import Arrivals, Clock, Player, Stretch
from aoi_gym.transition import at_rest

_ARRIVALS_A_CELL = 2  # from here on, tabulating each round's rule is quicker than asking it


def play_online(sender: AdaptiveSender, timeline: Timeline) -> Stretch:
    sizes = np.unique(timeline.in_slots(timeline.amounts))
    layout = Layout(sizes, sender.kind["buffer"], least_age=1)
    sender.restart()
    if sender.explores or len(timeline.arrivals) < _ARRIVALS_A_CELL * layout.cell_count:
        return call_by_call(sender, timeline)
    return round_by_round(sender, timeline, layout)


def call_by_call(sender: AdaptiveSender, timeline: Timeline) -> Stretch:
    """As a real sender would call it."""
    step, told = timeline.ticks_a_slot, 0  # the sender's clock is in slots, and never goes back

    def finish(tick: int) -> None:
        nonlocal told
        told = max(told + 1, tick // step)
        sender.on_finish(told)

    walk = Walk(timeline.first_age, sender.kind["buffer"], finish)
    ticks, lengths = timeline.arrivals.tolist(), timeline.amounts.tolist()
    sizes = timeline.in_slots(timeline.amounts).tolist()
    for tick, length, size in zip(ticks, lengths, sizes, strict=True):
        walk.wait_until(tick)
        told = max(told, tick // step)
        switch = sender.on_arrival(told, size)
        if not sender.busy:  # an update that began in this very slot gives way, even to a wait
            walk.state = at_rest(walk.state[0])
        walk.step(length, 0, switch)
    return walk.end_stretch()


def round_by_round(sender: AdaptiveSender, timeline: Timeline, layout: Layout) -> Stretch:
    """A sender that does not explore keeps one rule for a round, which can be played compiled."""
    step, count = timeline.ticks_a_slot, len(timeline.arrivals)
    slots, sizes = timeline.arrivals // step, timeline.in_slots(timeline.amounts)
    updates = Arrivals(
        slots=timeline.arrivals,
        columns=np.searchsorted(layout.arrivals, sizes),
        secrets=np.zeros(count, np.int64),
        coins=np.zeros(count),
        lengths=timeline.amounts,
    )
    # Until its first delivery, the sender counts the age from 1.
    player = Player(sender.policy, layout, Clock(step, first_age=step))
    fresh, sent, first = [np.array([[0, timeline.first_age]])], 0, 0
    while first < count:
        sender.begin_round(int(slots[first]))
        player.use(sender.policy)
        end = int(np.searchsorted(slots, sender.next_round))
        until = int(timeline.arrivals[end]) if end < count else timeline.ticks
        played = player.play(Arrivals(*(column[first:end] for column in updates)), until)
        sender.count_round(slots[first:end], sizes[first:end], played.deliveries)
        fresh.append(played.fresh[1:])
        sent, first = sent + played.sent, end
    return Stretch.of_deliveries(np.concatenate(fresh), sent, timeline.ticks)
