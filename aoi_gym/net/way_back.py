"""What the receiver's time stamps show of the way back.

A reply that was held up says nothing about the queue in front of the receiver. So each counts as
heard when it would have been on a clear way back. The two clocks may differ by any amount.
"""

import math

from aoi_gym.net.wire import STAMP_SECONDS

_DRIFT = 2e-4  # the most by which two clocks' rates differ
_NOISE = 1e-4  # seconds
_LATENESS_MEMORY, _ROUTE_SECONDS = 3.0, 2.5
_ROUND_SECONDS, _ROUND_REPLIES = 0.2, 4
_QUEUE_SECONDS = 0.02
_LONGEST_GAP, _SHORTEST_GAP, _EASING = 0.25, 0.0005, 0.98


class WayBack:
    """
    Attributes:
        lateness: The most by which replies were held up of late.
        reply_gap: How far apart replies must be, so as not to queue. 0 if all may be asked for.
    """

    def __init__(self) -> None:
        self.lateness = self.reply_gap = 0.0
        self._least: float | None = None  # of (our time - the stamp)
        self._last_at = self._crept = self._least_before = 0.0
        self._round, self._route = _Least(), _Least()

    def note(self, stamp: float, round_trip: float, now: float) -> tuple[float, float]:
        """By how much this reply was held up, and by how much the clear way back has changed."""
        passed, self._last_at = now - self._last_at, now
        if self._least is None:
            self._least, self._crept = now - stamp, 0.0
            return 0.0, 0.0
        self._least += _DRIFT * passed
        self._crept += _DRIFT * passed
        held = math.remainder(now - stamp - self._least, STAMP_SECONDS)
        if held > round_trip:  # the receiver's clock has jumped
            self._least = now - stamp
            return 0.0, 0.0
        change = 0.0
        if held < 0:
            change = min(held + 2 * self._crept + _NOISE, 0.0)
            self._least, self._crept, held = now - stamp, 0.0, 0.0
        self._route.add(held, now)
        if now - self._route.began >= _ROUTE_SECONDS:
            if (longer := self._route.least) > _QUEUE_SECONDS / 2:
                self._least, change, held = self._least + longer, longer, held - longer
            self._route = _Least()
        held *= held > _NOISE
        self.lateness = max(self.lateness * math.exp(-passed / _LATENESS_MEMORY), held)
        self._space_replies(held, now)
        return held, change

    def _space_replies(self, held: float, now: float) -> None:
        """Where replies queue for ever longer, they come as fast as the way back allows."""
        self._round.add(held, now)
        seconds, gaps = now - self._round.began, self._round.count - 1
        if seconds < _ROUND_SECONDS or gaps < _ROUND_REPLIES:
            return
        is_growing = self._round.least > self._least_before + _QUEUE_SECONDS / 4
        if is_growing and self._round.least > max(_QUEUE_SECONDS, seconds / gaps):
            self.reply_gap = min(max(2 * seconds / gaps, self.reply_gap), _LONGEST_GAP)
        else:
            self.reply_gap *= _EASING * (self.reply_gap > _SHORTEST_GAP)
        self._least_before, self._round = self._round.least, _Least()


class _Least:
    def __init__(self) -> None:
        self.least = self.began = math.inf
        self.count = 0

    def add(self, value: float, now: float) -> None:
        self.least, self.began = min(self.least, value), min(self.began, now)
        self.count += 1
