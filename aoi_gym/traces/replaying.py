"""`replay`: a policy's age on the very arrivals of a trace."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.adaptive.sender import AdaptiveSender
from aoi_gym.link import SENDER_KEYS, Link, link_over
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.simulation.arrivals.trace import Trace, require_trace
from aoi_gym.simulation.ordered import new_player
from aoi_gym.simulation.player import Arrivals, Clock, Stretch
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of, probability, whole_number
from aoi_gym.traces.online import play_online


@dataclass(frozen=True)
class Replay:
    """The outcome of one pass over a trace.

    Attributes:
        average_age: In slots, from the first arrival's slot to the last's.
        delivered: The positions in the trace of the updates that got through.
        unseen_states: Decisions for which a threshold rule fell back to shortest remaining.
        average_cost: The mean of the penalty and the price; by default the age.
        airtime: The share of slots that sent.
        fresh: Rows of (slot, age), for slot 0 and for each slot that follows a delivery. In true
            time these, and `delivered`, refer to `trace.timeline`, whose ticks are finer.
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
        timeline = trace.timeline
        tick, age = played.fresh[1:].T
        cost = played.cost(goal.penalty, goal.price, timeline.ticks_a_slot)
        return cls(
            trace=trace,
            average_age=played.summed_age / timeline.ticks / timeline.ticks_a_slot,
            delivered=np.searchsorted(timeline.arrivals, tick - age),
            unseen_states=unseen_states,
            average_cost=cost / timeline.ticks,
            airtime=played.sent / timeline.ticks,
            fresh=played.fresh,
        )

    @property
    def average_age_seconds(self) -> float | None:
        """None if the trace does not know the length of its slots."""
        slot = self.trace.slot_seconds
        return None if slot is None else self.average_age * slot

    def ages(self, slots: Any) -> Array:
        """The age at the start of each of the given slots."""
        if not self.trace.in_true_time:
            return self.ages_in_ticks(slots)
        ticks_a_slot = self.trace.timeline.ticks_a_slot
        return self.ages_in_ticks(np.multiply(slots, ticks_a_slot)) / ticks_a_slot

    def ages_in_ticks(self, ticks: Any) -> Array:
        """`ages` on the clock of `trace.timeline`."""
        tick, age = self.fresh[np.searchsorted(self.fresh[:, 0], ticks, side="right") - 1].T
        return ticks - tick + age

    def exceeds(self, deadline: float) -> float:
        """The share of slots whose age is above `deadline` slots."""
        timeline = self.trace.timeline
        tick, age = self.fresh.T
        ticks = np.diff(tick, append=timeline.ticks)
        allowed = math.floor(deadline * timeline.ticks_a_slot)
        return float(np.clip(age + ticks - 1 - allowed, 0, ticks).sum() / timeline.ticks)

    def quantile(self, level: float) -> float:
        """The least age that a share `level` of slots does not exceed."""
        allowed = (1 - probability("the quantile's level", level)) * (1 + 1e-12)
        timeline = self.trace.timeline
        tick, youngest = self.fresh.T
        oldest = youngest + np.diff(tick, append=timeline.ticks) - 1
        to_oldest, to_youngest = _summed_excess(oldest), _summed_excess(youngest - 1)

        def is_enough(age: int) -> bool:
            return (to_oldest(age) - to_youngest(age)) / timeline.ticks <= allowed

        age = bisect.bisect_left(range(int(oldest.max())), True, key=is_enough)
        return age / timeline.ticks_a_slot if self.trace.in_true_time else age


def _summed_excess(values: Array) -> Callable[[int], float]:
    """A quick function for the sum of max(value - level, 0)."""
    rising = np.sort(values)
    from_here = np.append(np.cumsum(rising[::-1], dtype=float)[::-1], 0.0)

    def excess(level: int) -> float:
        first = int(np.searchsorted(rising, level))
        return from_here[first] - level * (len(rising) - first)

    return excess


def sender_of(keywords: dict[str, Any], link: Any = None) -> Link:
    """A link for its `buffer`, `hidden`, `penalty` and `price` alone: as given, else `link`'s."""
    for key in keywords:
        one_of("keyword", key, SENDER_KEYS)
    return link_over(link.to_dict() if isinstance(link, Link) else {"sizes": 1}, keywords)


def replay(
    policy: PolicyLike | AdaptiveSender, trace: Trace, seed: int = 0, **sender: Any
) -> Replay:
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
        played = play_online(policy, require_trace(trace).timeline)
        return Replay.of(trace, played, sender_of(policy.kind))
    settings = sender_of(sender, getattr(policy, "link", None))
    timeline = require_trace(trace).timeline
    step, lengths = timeline.ticks_a_slot, timeline.amounts
    if settings.hidden:
        lengths = np.full(len(lengths), max(lengths.max(), settings.max_size * step))
    shown = timeline.in_slots(lengths)
    sizes, columns = np.unique(shown, return_inverse=True)
    updates = Arrivals(
        slots=timeline.arrivals,
        columns=columns,
        secrets=2 * (lengths - timeline.amounts),
        coins=np.random.default_rng(whole_number("seed", seed, least=0)).random(len(shown)),
        lengths=lengths,
    )
    layout = Layout(sizes, settings.buffer, least_age=int(trace.sizes.min()))
    player = new_player(policy, layout, trace.slots, seed, clock=Clock(step, timeline.first_age))
    log = np.empty((len(shown), 4), np.int64)
    played, unseen = player.play(updates, timeline.ticks, log), 0
    if isinstance(policy, ThresholdPolicy):
        unseen = int((~policy.covers(log[:, 1], log[:, 2], shown)).sum())
    return Replay.of(trace, played, settings, unseen)
