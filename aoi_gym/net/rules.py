"""When to send, and when to give an update up: the built-in senders' rules, and a user's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.net.estimate import PathEstimate
from aoi_gym.net.flight import Flight
from aoi_gym.net.topic import Topic
from aoi_gym.net.transfer import Transfer
from aoi_gym.net.wire import FULL_PACKET_BYTES
from aoi_gym.policies.actors import as_actions
from aoi_gym.support.arrays import Array

WAIT, NEXT_PACKET, START_NEWEST = 0, 1, 2
ACTION_NAMES = ("wait", "next packet", "start newest")
ACTION_MEANINGS = "0 (wait), 1 (send the next packet) or 2 (start the newest update)"
OBSERVED = (
    "queueing_time",
    "overdue",
    "round_trip",
    "spread",
    "in_flight",
    "current_left",
    "current_age",
    "waiting_size",
    "waiting_age",
    "sent_age",
    "packet_milliseconds",
    "loss_percent",
)
LARGEST_OBSERVED = 20.0

_FIRST_WINDOW = 8 * FULL_PACKET_BYTES
_TIMER_SLACK = 0.0005
_LEAST_BURST = 0.002  # seconds' worth of packets, since real timers are coarse
_BATCH_BYTES = 1500
_CREDIT = 0.5  # the share of its freshness that a newer update may spend on being larger
_SOON_IN_GAPS, _SOON_IN_SENDING_TIMES = 0.45, 0.3
_SHORTEST_WAIT, _LONGEST_WAIT = 0.002, 0.25


class Rule(ABC):
    """It is asked whenever there is something to send, and again after each packet."""

    repairs = True
    measures = False  # the path, and so slows down on loss and in silence

    def __init__(self) -> None:
        self.ask_again_at = math.inf  # after WAIT; an offer or an acknowledgement asks sooner

    @abstractmethod
    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        """The action for the topic that is next."""


class Socket(Rule):
    """Sends everything at once and hears nothing, as plain UDP does."""

    repairs = False

    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        return NEXT_PACKET


class OneInFlight(Rule):
    """Sends a whole update once all is acknowledged."""

    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        return NEXT_PACKET if topic.current is not None or flight.bytes == 0 else WAIT


class Window(Rule):
    """Sends while fewer than so many bytes are unacknowledged."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self._window = window

    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        return NEXT_PACKET if flight.bytes < self._window else WAIT


class Auto(Rule):
    """Begins an update only when it would not queue, since a newer one may come meanwhile.

    An update's later packets may queue a little. That keeps the link busy, and shows its rate.
    """

    measures = True

    def __init__(self) -> None:
        super().__init__()
        self._topics: set[Topic] = set()

    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        self.ask_again_at = math.inf
        self._topics.add(topic)
        preempts = _preempting_pays(topic, path)
        action = START_NEWEST if preempts else NEXT_PACKET
        if not path.is_measured:
            return action if flight.bytes < _FIRST_WINDOW else WAIT
        allowed, first_bytes = _TIMER_SLACK, 0
        if topic.waiting is not None and (preempts or topic.current is None):
            first_bytes = topic.waiting.unsent_bytes
            if path.needs_empty_path and flight.bytes:
                return WAIT
            if (bucket := path.brake.bucket) and (wait := bucket.wait(first_bytes, now)):
                self.ask_again_at = now + wait  # and then it can go all at once
                return WAIT
            if len(self._topics) == 1 and self._newer_is_due(topic, topic.waiting, path, now):
                return WAIT
        else:
            allowed += max(FULL_PACKET_BYTES / 2 / path.rate, _LEAST_BURST) + path.spread
        # Where packets leave in batches, room in the next one is lost unless it is used.
        if flight.bytes + first_bytes < _BATCH_BYTES * min(2 * path.batched, 1):
            return action
        if (queueing := flight.queueing_time(now)) <= allowed:
            return action
        self.ask_again_at = now + queueing - allowed + min(allowed / 2, _LEAST_BURST)
        return WAIT

    def _newer_is_due(
        self, topic: Topic, waiting: Transfer, path: PathEstimate, now: float
    ) -> bool:
        """With regular updates, a short wait for the next one beats sending a stale one."""
        sending_time = waiting.unsent_bytes / path.usable_rate
        patience = min(_SOON_IN_GAPS * topic.gap, _SOON_IN_SENDING_TIMES * sending_time)
        due = waiting.born + topic.gap
        if abs(due - now) >= patience or topic.gap_spread >= topic.gap / 2:
            return False
        self.ask_again_at = due + patience + _TIMER_SLACK
        return True


def _preempting_pays(topic: Topic, path: PathEstimate) -> bool:
    current, waiting = topic.current, topic.waiting
    if current is None or waiting is None:
        return False
    credit = _CREDIT * (waiting.born - current.born) * path.usable_rate
    return waiting.unsent_bytes <= current.unsent_bytes + credit and topic.may_start_newest()


class Learned(Rule):
    """Asks a policy, which sees what `AoIPath-v0` shows. It is asked again soon after a wait."""

    measures = True

    def __init__(self, act: Callable[[Array], Any]) -> None:
        super().__init__()
        self._act = act
        self._idle_since = math.inf

    def choose(self, topic: Topic, flight: Flight, path: PathEstimate, now: float) -> int:
        answer = self._act(observation(topic, flight, path, now))
        action = int(as_actions(answer, 1, 3, ACTION_MEANINGS)[0])
        # No policy may hold the last update back for ever.
        is_idle = action == WAIT and flight.bytes == 0
        self._idle_since = min(self._idle_since, now) if is_idle else math.inf
        if now - self._idle_since >= _LONGEST_WAIT:
            action, self._idle_since = NEXT_PACKET, math.inf
        pause = max(FULL_PACKET_BYTES / path.rate, path.round_trip / 8, flight.overdue(now))
        if flight.bytes == 0:
            pause = min(pause, _LONGEST_WAIT)
        self.ask_again_at = now + max(pause, _SHORTEST_WAIT)
        return action


def observation_space() -> gym.spaces.Box:
    return gym.spaces.Box(0, LARGEST_OBSERVED, (len(OBSERVED),), np.float32)


def observation(topic: Topic, flight: Flight, path: PathEstimate, now: float) -> Array:
    """log(1 + x) of each of `OBSERVED`. Sizes count in full packets, and times in their times."""
    packet_seconds = FULL_PACKET_BYTES / path.rate
    current, waiting = topic.current, topic.waiting
    values = (
        flight.queueing_time(now) / packet_seconds,
        flight.overdue(now) / packet_seconds,
        path.round_trip / packet_seconds,
        path.spread / packet_seconds,
        flight.bytes / FULL_PACKET_BYTES,
        current.unsent_bytes / FULL_PACKET_BYTES if current else 0,
        (now - current.born) / packet_seconds if current else 0,
        waiting.unsent_bytes / FULL_PACKET_BYTES if waiting else 0,
        (now - waiting.born) / packet_seconds if waiting else 0,
        (now - topic.sent_born) / packet_seconds,
        1000 * packet_seconds,
        100 * path.loss,
    )
    return np.minimum(np.log1p(np.maximum(values, 0)), LARGEST_OBSERVED).astype(np.float32)
