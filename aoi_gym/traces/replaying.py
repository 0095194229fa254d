"""`replay`: a policy's age on the very arrivals of a trace."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.simulation.ordered import new_player
from aoi_gym.simulation.player import Arrivals
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.traces.trace import Trace, require_trace


@dataclass(frozen=True)
class Replay:
    """The outcome of one pass over a trace.

    Attributes:
        average_age: In slots, from the first arrival's slot to the last's.
        delivered: The positions in the trace of the updates that got through.
        unseen_states: Decisions for which a threshold rule fell back to shortest remaining.
    """

    trace: Trace = field(repr=False)
    average_age: float
    delivered: Array = field(repr=False, compare=False)
    unseen_states: int = 0

    @property
    def average_age_seconds(self) -> float | None:
        slot = self.trace.slot_seconds
        return None if slot is None else self.average_age * slot

    def ages(self, slots: Any) -> Array:
        """The age at the start of each of the given slots."""
        trace = self.trace
        begun = trace.arrivals[self.delivered]
        latest = np.searchsorted(begun + trace.sizes[self.delivered], slots, side="right")
        return slots - np.append(-trace.sizes.min(), begun)[latest]


def replay(policy: Any, trace: Trace, seed: int = 0) -> Replay:
    """Run `policy` over `trace`. `seed` matters only for a randomised policy."""
    sizes, columns = np.unique(require_trace(trace).sizes, return_inverse=True)
    coins = np.random.default_rng(whole_number("seed", seed, least=0)).random(len(trace))
    arrivals = Arrivals(trace.arrivals.copy(), columns, np.zeros(len(trace), bool), coins)
    log = np.empty((len(trace), 4), np.int64)
    total = new_player(policy, sizes, trace.slots, seed).play(arrivals, trace.slots, log)

    _, remaining, size, switched = log.T
    begun = np.flatnonzero(switched)
    done = trace.arrivals[begun] + trace.sizes[begun]
    delivered = begun[done <= np.append(trace.arrivals[begun[1:]], trace.slots)]
    unseen = 0
    if isinstance(policy, ThresholdPolicy):
        unseen = int((~policy.covers(remaining, size, trace.sizes)).sum())
    return Replay(trace, total / trace.slots, delivered, unseen)
