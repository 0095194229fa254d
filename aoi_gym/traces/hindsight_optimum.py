"""The least age that any decisions reach on one trace.

Decisions come down to which updates are delivered: any set that does not overlap in time can be,
and starting others gains nothing. So this is a shortest path over updates. Delivering one more
update never hurts, so an update's predecessor is one after which no other would have fitted.
That window is a few sizes long, which makes the cost linear in the trace.
"""

import numpy as np

from aoi_gym.simulation.player import summed_age
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel
from aoi_gym.traces.replaying import Replay
from aoi_gym.traces.trace import Trace, require_trace


def hindsight(trace: Trace) -> Replay:
    """The best replay for a sender that knows every arrival in advance."""
    done = require_trace(trace).arrivals + trace.sizes
    order = np.argsort(done, kind="stable")
    order = order[done[order] <= trace.slots]
    # The reset acts as an update of the smallest size, delivered just before slot 0.
    begun = np.append(-trace.sizes.min(), trace.arrivals[order])
    done = np.append(0, done[order])
    last_before = np.searchsorted(done, np.append(begun, trace.slots), side="right") - 1
    total, path = _shortest_path(
        begun, done, last_before, np.maximum.accumulate(begun), trace.slots
    )
    return Replay(trace, total / trace.slots, order[path - 1])


@kernel
def _shortest_path(
    begun: Array, done: Array, last_before: Array, latest_begun: Array, end: int
) -> tuple[float, Array]:
    """Returns the summed age and the updates delivered.

    Updates come in order of `done`. `last_before` is the last one done before each begins.
    """
    count = len(done)
    cost, previous = np.zeros(count + 1), np.zeros(count + 1, np.int64)
    for update in range(1, count + 1):  # the last stands for the end of the trace
        finish, last = done[update] if update < count else end, last_before[update]
        cost[update] = np.inf
        other = last
        while other >= 0 and done[other] > latest_begun[last]:
            through = cost[other] + summed_age(done[other] - begun[other], finish - done[other])
            if through < cost[update]:
                cost[update], previous[update] = through, other
            other -= 1
    path, update = [], previous[count]
    while update > 0:
        path.append(update)
        update = previous[update]
    return cost[count], np.array(path)[::-1]
