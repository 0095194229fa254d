"""Limits on the sending rate: a user's cap, and the one that loss sets (RFC 8085, section 3.1).

A policer or a short queue drops packets and delays none, so only loss shows it. Either acts like a
token bucket. After heavy loss the sender keeps to a bucket of its own, a little below what got
through, and that grows again for as long as little is lost.
"""

import math
from collections import deque
from dataclasses import dataclass

from aoi_gym.net.wire import FULL_PACKET_BYTES

# The share that may be lost, and the losses beyond it that cut the rate. Unless a policer is
# known, a tenth is taken for noise, as on a radio link.
_NOISY_LOSSES, _POLICED_LOSSES = (0.1, 4.0), (0.02, 1.5)
_MEMORY_SECONDS, _MEMORY_PACKETS = 2.0, 1024
_BELOW, _DEEPEST_CUT = 0.95, 0.7
_LEAST_RATE = 2.0 * FULL_PACKET_BYTES
_RATE_STEP, _RATE_STEPS = 1.06, range(-16, 40)  # the policers that are tried
_FEW_PACKETS, _SHORTEST_TRIP, _MOST_NOISE = 4, 0.04, 0.4
_EXPLAINED = 0.8
_GROWTH, _DEPTHS_SHARE = 0.02, 0.5  # of the logarithm, by the square of seconds' worth of packets
_RELEASED_AT = 15.0  # such seconds
_ROUNDING = 1e-6  # bytes


class Bucket:
    """It fills at `rate` bytes a second, up to `depth`. More than that may be taken on credit."""

    def __init__(self, rate: float, depth: float, now: float = -math.inf) -> None:
        """It is empty at `now`."""
        self.rate, self.depth = rate, depth
        self._tokens, self._filled_at = 0.0, now

    def wait(self, size: float, now: float) -> float:
        """How long it is until so many bytes may go."""
        missing = min(size, self.depth) - self._tokens_at(now)
        return missing / self.rate if missing > _ROUNDING * self.rate else 0.0

    def take(self, size: float, now: float) -> None:
        self._tokens, self._filled_at = self._tokens_at(now) - size, now

    def _tokens_at(self, now: float) -> float:
        return min(self._tokens + max(now - self._filled_at, 0) * self.rate, self.depth)


@dataclass(slots=True)
class Fate:
    sent: float
    size: int
    is_lost: bool
    heard: float


class Brake:
    """
    Attributes:
        bucket: None while nothing holds the sender back.
    """

    def __init__(self) -> None:
        self.bucket: Bucket | None = None
        self._unsure: deque[Fate] = deque()  # a loss may yet prove to be only overtaken
        self._recent: deque[Fate] = deque(maxlen=_MEMORY_PACKETS)
        self._overtaken_for = self._excess = self._good_seconds = 0.0
        self._cut_at, self._is_policed = -math.inf, False
        self._at_cut = (0.0, 0.0)  # the bucket's rate and depth

    def note(self, fate: Fate, round_trip: float) -> None:
        """In the order of sending."""
        self._unsure.append(fate)
        while self._unsure and self._unsure[0].heard + self._overtaken_for <= fate.heard:
            self._count(self._unsure.popleft(), round_trip, fate.heard)

    def note_overtaken(self, fate: Fate, now: float) -> None:
        """It had counted as lost."""
        fate.is_lost = False
        self._excess = max(self._excess - 1, 0.0)
        self._overtaken_for = min(max(self._overtaken_for, 2 * (now - fate.heard)), _MEMORY_SECONDS)

    def _count(self, fate: Fate, round_trip: float, now: float) -> None:
        self._recent.append(fate)
        if fate.sent < self._cut_at:
            return
        tolerated, most = _POLICED_LOSSES if self._is_policed else _NOISY_LOSSES
        self._excess = max(self._excess + fate.is_lost - tolerated, 0.0)
        if self._excess >= most:
            self._cut(round_trip, now)
        elif self.bucket is not None and not fate.is_lost:
            rate, depth = self._at_cut
            self._good_seconds += fate.size / rate
            factor = math.exp(_GROWTH * self._good_seconds**2)
            self.bucket.rate, self.bucket.depth = factor * rate, factor**_DEPTHS_SHARE * depth
            if self._good_seconds > _RELEASED_AT:
                self.bucket, self._is_policed = None, False

    def _cut(self, round_trip: float, now: float) -> None:
        last = self._recent[-1].sent
        fates = [
            each for each in self._recent if each.sent >= last - max(_MEMORY_SECONDS, round_trip)
        ]
        seconds = max(last - fates[0].sent, round_trip, 1e-3)
        delivered_rate = sum(each.size for each in fates if not each.is_lost) / seconds
        policer = _policer_behind(fates, max(delivered_rate, _LEAST_RATE))
        if policer is not None:
            rate, depth = _BELOW * policer[0], policer[1]
        elif not self._is_policed:
            rate = self._rate_after_loss(fates, _BELOW * delivered_rate, round_trip)
            depth = _fit(fates, rate / _DEEPEST_CUT)[0]
        else:
            self._is_policed = False  # these few may be noise
            return
        self._at_cut, self._is_policed = (rate, depth), policer is not None
        self.bucket = Bucket(rate, depth, now)
        self._cut_at, self._excess, self._good_seconds = now, 0.0, 0.0

    def _rate_after_loss(
        self, fates: list[Fate], delivered_rate: float, round_trip: float
    ) -> float:
        """Loss that outlasts a cut may be a radio's. A few packets a round trip then still go."""
        if self.bucket is None:
            return max(delivered_rate, _LEAST_RATE)
        rate = min(max(delivered_rate, _DEEPEST_CUT * self._at_cut[0]), _BELOW * self.bucket.rate)
        lost_share = sum(fate.is_lost for fate in fates) / len(fates)
        if self._good_seconds < _MEMORY_SECONDS and lost_share < _MOST_NOISE:
            rate = max(rate, _FEW_PACKETS * FULL_PACKET_BYTES / max(round_trip, _SHORTEST_TRIP))
        return max(rate, _LEAST_RATE)


def _policer_behind(fates: list[Fate], delivered_rate: float) -> tuple[float, float] | None:
    """The rate and depth of a bucket that would have dropped nearly all that was lost, if any."""
    rates = [delivered_rate * _RATE_STEP**step for step in _RATE_STEPS]
    fits = [_fit(fates, rate) for rate in rates]
    most = max(explained for _, explained in fits)
    if most < _EXPLAINED * sum(fate.is_lost for fate in fates):
        return None
    best = [place for place, (_, explained) in enumerate(fits) if explained == most]
    chosen = best[3 * (len(best) - 1) // 4]  # too high a rate shows sooner than too low a one
    return rates[chosen], fits[chosen][0]


def _fit(fates: list[Fate], rate: float) -> tuple[float, int]:
    """The least depth that lets through what arrived, and how many losses it then explains."""
    depth, owed, before, needed = float(FULL_PACKET_BYTES), 0.0, -math.inf, []
    for fate in fates:
        owed, before = max(owed - (fate.sent - before) * rate, 0.0), fate.sent
        if fate.is_lost:
            needed.append(owed + fate.size)
        else:
            owed += fate.size
            depth = max(depth, owed)
    return depth, sum(bytes_needed > depth + 1 for bytes_needed in needed)
