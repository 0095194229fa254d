"""Paths with policers, route changes and poor ways back, and a sender's mean age on them."""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.net import Receiver, Sender
from support.rough_network import RoughNetwork

RECEIVERS_START = 1000.0
HEADERS = 28  # bytes of IPv4 and UDP
FIXED_SENDERS = (
    {"policy": "socket"},
    {"policy": "one_in_flight"},
    *({"window": window} for window in (1300, 2500, 5000, 10_000, 20_000)),
)


@dataclass(frozen=True)
class RoughPath:
    """Rates are in bits a second, and times in seconds.

    Attributes:
        policer: Its rate, and its bucket in bytes. What finds too few tokens is dropped.
        queue: The bytes that the line's queue holds.
        later_delay: From this time on, the delay each way.
        batch: Replies leave at its multiples.
        jitter: The mean of each reply's further delay, which is exponential.
        keeps_order: Whether a reply waits for those before it.
        clock_rate: Of the receiver's clock, which also begins elsewhere.
    """

    rate: float
    delay: float = 0.02
    policer: tuple[float, float] | None = None
    queue: float = math.inf
    loss: float = 0.0
    later_delay: tuple[float, float] | None = None
    batch: float = 0.0
    jitter: float = 0.0
    keeps_order: bool = False
    rate_back: float = math.inf
    clock_rate: float = 1.0


class Outcome(NamedTuple):
    curve: AgeCurve
    dropped: float  # the share of the packets, by the policer or a full queue
    sent_rate: float

    def age_between(self, start, end):
        return float(self.curve.area_until(end) - self.curve.area_until(start)) / (end - start)


class _Network(RoughNetwork):
    def __init__(self, sender, receiver, path, seed):
        super().__init__(sender, receiver, seed)
        self.path, self.dropped = path, 0
        self._tokens, self._filled_at = (path.policer or (0, 0))[1], 0.0
        self._free_at = self._back_free_at = self._last_reply_at = 0.0

    def receivers_time(self):
        return RECEIVERS_START + self.path.clock_rate * self.now

    def arrivals_of_packet(self, packet):
        path, size = self.path, len(packet) + HEADERS
        queued = (self._free_at - self.now) * path.rate / 8
        if queued + size > path.queue or not self._has_tokens_for(size):
            self.dropped += 1
            return []
        self._free_at = max(self._free_at, self.now) + 8 * size / path.rate
        return self._unless_lost(self._free_at + self._delay())

    def arrivals_of_reply(self, reply):
        path, leaves = self.path, self.now
        if path.batch:
            leaves = math.ceil(leaves / path.batch) * path.batch
        self._back_free_at = (
            max(self._back_free_at, leaves) + 8 * (len(reply) + HEADERS) / path.rate_back
        )
        arrives = self._back_free_at + self._delay() + path.jitter * self._rng.expovariate(1)
        self._last_reply_at = max(arrives, self._last_reply_at)
        return self._unless_lost(self._last_reply_at if path.keeps_order else arrives)

    def _has_tokens_for(self, size):
        if self.path.policer is None:
            return True
        rate, bucket = self.path.policer
        self._tokens = min(self._tokens + (self.now - self._filled_at) * rate / 8, bucket)
        self._filled_at, has_enough = self.now, self._tokens >= size
        self._tokens -= size * has_enough
        return has_enough

    def _delay(self):
        since, later = self.path.later_delay or (math.inf, 0)
        return later if self.now >= since else self.path.delay

    def _unless_lost(self, time):
        return [] if self._rng.random() < self.path.loss else [time]


def play(traffic, path, seed=0, receiver=Receiver, **settings):
    """`traffic` has the updates' times and sizes."""
    network = _Network(Sender(**settings), receiver(), path, seed)
    for time, size in zip(*traffic, strict=True):
        network.run(time - network.now)
        network.offer(bytes(size))
    received = [(update.received - RECEIVERS_START) / path.clock_rate for update in network.updates]
    curve = AgeCurve([0, *received], [0, *(update.born for update in network.updates)], network.now)
    sent = sum(len(packet) + HEADERS for _, packet in network.packets)
    return Outcome(curve, network.dropped / len(network.packets), 8 * sent / network.now)


def best_fixed_age(traffic, path, seed=0):
    return min(play(traffic, path, seed, **settings).curve.average for settings in FIXED_SENDERS)


def synthetic_video(seconds, factor=1, seed=0):
    """30 frames a second, at about 600 kbit/s times `factor`."""
    rng = random.Random(seed)
    times = [(frame + rng.uniform(0, 0.3)) / 30 for frame in range(round(30 * seconds))]
    return times, [round(factor * 2300 * rng.lognormvariate(0, 0.4)) for _ in times]


def random_path(seed):
    """Each fault is there with some chance."""
    rng = random.Random(seed)

    def between(least, most):
        return math.exp(rng.uniform(math.log(least), math.log(most)))

    def sometimes(value, otherwise, chance=0.35):
        return value if rng.random() < chance else otherwise

    return RoughPath(
        rate=between(1e6, 100e6),
        delay=between(0.002, 0.06),
        policer=sometimes((between(3e5, 3e6), between(3000, 30_000)), None),
        loss=sometimes(between(0.005, 0.05), 0.0, 0.25),
        later_delay=sometimes((between(2, 6), between(0.01, 0.15)), None, 0.2),
        batch=sometimes(between(0.01, 0.15), 0.0),
        jitter=sometimes(between(0.005, 0.06), 0.0),
        keeps_order=rng.random() < 0.5,
        rate_back=sometimes(between(6000, 60_000), math.inf),
        clock_rate=1 + rng.uniform(-1e-4, 1e-4),
    )
