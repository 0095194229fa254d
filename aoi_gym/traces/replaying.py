"""`replay`: a policy's age on the very arrivals of a trace."""

import bisect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.link import SENDER_KEYS, Link, link_over
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.simulation.ordered import new_player
from aoi_gym.simulation.player import Arrivals, Stretch
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of, probability, whole_number
from aoi_gym.traces.online import play_online
from aoi_gym.traces.trace import Trace, require_trace


@dataclass(frozen=True)
class Replay:
    """The outcome of one pass over a trace.

    Attributes:
        average_age: In slots, from the first arrival's slot to the last's.
        delivered: The positions in the trace of the updates that got through.
        unseen_states: Decisions for which a threshold rule fell back to shortest remaining.
        average_cost: The mean of the penalty and the price; by default the age.
        airtime: The share of slots that sent.
        fresh: Rows of (slot, age), for slot 0 and for each slot that follows a delivery.
    """

    trace: Trace = field(repr=False)
    average_age: float
    delivered: Array = field(repr=False, compare=False)
    unseen_states: int
    average_cost: float
    airtime: float
    fresh: Array = field(repr=False, compare=False)

    @classmethod
    def of(cls, trace: Trace, played: Stretch, goal: Link, unseen_states: int = 0) -> "Replay":
        """From what a player recorded, under the penalty and price of `goal`."""
        slot, age = played.fresh[1:].T
        return cls(
            trace, played.summed_age / trace.slots, np.searchsorted(trace.arrivals, slot - age),
            unseen_states, played.cost(goal.penalty, goal.price) / trace.slots,
            played.sent / trace.slots, played.fresh,
        )  # fmt: skip

    @property
    def average_age_seconds(self) -> float | None:
        """None if the trace does not know the length of its slots."""
        slot = self.trace.slot_seconds
        return None if slot is None else self.average_age * slot

    def ages(self, slots: Any) -> Array:
        """The age at the start of each of the given slots."""
        slot, age = self.fresh[np.searchsorted(self.fresh[:, 0], slots, side="right") - 1].T
        return slots - slot + age

    def exceeds(self, deadline: float) -> float:
        """The share of slots whose age is above `deadline` slots."""
        slot, age = self.fresh.T
        slots = np.diff(slot, append=self.trace.slots)
        return float(np.clip(age + slots - 1 - math.floor(deadline), 0, slots).sum() / slots.sum())

    def quantile(self, level: float) -> int:
        """The least age that a share `level` of slots does not exceed."""
        allowed = (1 - probability("the quantile's level", level)) * (1 + 1e-12)
        slots = np.diff(self.fresh[:, 0], append=self.trace.slots)
        oldest = self.fresh[:, 1] + slots - 1

        def is_enough(age: int) -> bool:
            past = oldest > age
            return np.minimum(oldest[past] - age, slots[past]).sum() / self.trace.slots <= allowed

        return bisect.bisect_left(range(int(oldest.max())), True, key=is_enough)


def sender_of(keywords: dict[str, Any], link: Any = None) -> Link:
    """A link for its `buffer`, `hidden`, `penalty` and `price` alone: as given, else `link`'s."""
    for key in keywords:
        one_of("keyword", key, SENDER_KEYS)
    return link_over(link.to_dict() if isinstance(link, Link) else {"sizes": 1}, keywords)


def replay(policy: Any, trace: Trace, seed: int = 0, **sender: Any) -> Replay:
    """Run `policy` over `trace`.

    Args:
        policy: As for `aoi_gym.simulate`; or an `AdaptiveSender`, which learns as it goes.
        trace: The updates.
        seed: Matters only for a randomised policy.
        sender: Any of `Link`'s `buffer`, `hidden`, `penalty` and `price`. A rule or an agent that
            was made for a link brings its own.

    Returns:
        Its ages and costs, and the updates that it delivered.

    Raises:
        ValueError: A keyword is unknown, or the policy keeps state.
    """
    if isinstance(policy, AdaptiveSender):
        if sender:
            raise ValueError(f"an AdaptiveSender has its own settings; leave out {sender}")
        return Replay.of(trace, play_online(policy, require_trace(trace)), sender_of(policy.kind))
    own, sizes = sender_of(sender, getattr(policy, "link", None)), require_trace(trace).sizes
    shown = np.full(len(sizes), max(sizes.max(), own.max_size)) if own.hidden else sizes
    arrivals, columns = np.unique(shown, return_inverse=True)
    coins = np.random.default_rng(whole_number("seed", seed, least=0)).random(len(trace))
    player = new_player(policy, Layout(arrivals, own.buffer, int(sizes.min())), trace.slots, seed)
    log = np.empty((len(trace), 4), np.int64)
    updates = Arrivals(trace.arrivals.copy(), columns, 2 * (shown - sizes), coins)
    played, unseen = player.play(updates, trace.slots, log), 0
    if isinstance(policy, ThresholdPolicy):
        unseen = int((~policy.covers(log[:, 1], log[:, 2], shown)).sum())
    return Replay.of(trace, played, own, unseen)
