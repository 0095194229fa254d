"""The senders that an engineer can choose from, simplest first, with settings tuned on a trace."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from aoi_gym.link import Link
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.traces.senders import Preempter, Queue
from aoi_gym.traces.trace import VaryingTrace

Sender = Queue | Preempter

BY_SIMPLICITY = (
    "fifo",
    "keep_latest",
    "always_skip",
    "best_throttle",
    "always_switch",
    "best_timeout",
    "shortest_remaining",
    "buffered_shortest_remaining",
    "best_byte_rule",
    "optimal",
    "buffered_optimal",
)
TUNED = tuple(name for name in BY_SIMPLICITY if name.startswith("best_") or "optimal" in name)
_SETTINGS = 24  # tried for each of the timeout and the throttle


def in_text(name: str) -> str:
    """A fitted rule is optimal only for the fitted link, so people are not told that it is."""
    return {"optimal": "fitted_rule", "buffered_optimal": "buffered_fitted_rule"}.get(name, name)


def simple_senders(training: Trace, goal: Link) -> dict[str, Sender]:
    timeline = training.timeline

    def cost(sender: Sender) -> float:
        return sender.played(timeline).cost(goal.penalty, goal.price, timeline.ticks_a_slot)

    def best(senders: Iterable[Sender]) -> Sender:
        return min(senders, key=cost)

    unthrottled = 0 if training.in_true_time else 1
    varying = isinstance(training, VaryingTrace)
    senders: dict[str, Sender] = {
        "fifo": Queue(unthrottled),
        "keep_latest": Preempter(buffer=True),
        "always_switch": Preempter(buffer=varying, timeout=0),
        "buffered_shortest_remaining": Preempter(buffer=True, ratio=1),
    }
    amounts, carried = training.work()
    if varying:
        a_slot = float(carried[-1] - carried[0]) / training.slots
        grid = product((1, 0.5, 0.75, 1.25, 1.5, 2, 3), (0, 0.05, 0.1, 0.2, 0.4, 0.8))
        rules = (Preempter(True, ratio, share * a_slot) for ratio, share in grid)
        return senders | {"best_byte_rule": best(rules)}
    gap, longest = training.slots / len(training), int(amounts.max())
    waits = 4 * max(gap, amounts.mean()) + (goal.price * amounts.mean()) ** 0.5
    timeouts = product((True, False), _spread(np.quantile(amounts, 0.1), 2 * longest)[::-1])
    return senders | {
        "always_skip": Preempter(buffer=False),
        "shortest_remaining": Preempter(buffer=False, ratio=1),
        "best_timeout": best(Preempter(buffer, timeout=slots) for buffer, slots in timeouts),
        "best_throttle": best(map(Queue, [unthrottled, *_spread(gap / 2, waits)])),
    }


def _spread(least: float, most: float) -> list[int]:
    """Every whole number between the two, or if those are too many, a geometric choice."""
    least, most = max(int(least), 1), max(int(most), 2)
    if most - least < _SETTINGS:
        return list(range(least, most + 1))
    return sorted({round(value) for value in np.geomspace(least, most, _SETTINGS)})
