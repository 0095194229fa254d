"""Senders in continuous time, written from their definitions and sharing no code with ours."""

import numpy as np


def deliveries(times, takes, switches, keeps):
    """(time, birth) of each. `takes(start, update)` is a sending time; `keeps` may wait.

    `switches(now, update, serving, ends)` decides on a busy link.
    """
    delivered, waiting, serving, ends = [], [], None, 0.0
    for update, now in enumerate(times):
        while serving is not None and ends <= now + 1e-12:
            delivered.append((ends, times[serving]))
            serving = waiting.pop(0) if waiting else None
            if serving is not None:
                ends += takes(ends, serving)
        if serving is None or switches(now, update, serving, ends):
            serving, ends, waiting = update, now + takes(now, update), []
        elif keeps:
            waiting = [*waiting, update][-keeps:]
    return delivered


def sampled_ages(delivered, end, first_age=0.0):
    """At 400,000 even instants from 0 to `end`."""
    when, born = np.array([(0.0, -first_age), *delivered]).T
    instants = (np.arange(400_000) + 0.5) * end / 400_000
    return instants - born[np.searchsorted(when, instants, "right") - 1]
