"""What the sender believes about the path, from the times of its acknowledgements.

The path is taken to be one queue and a fixed round trip. The least round trip seen is the fixed
part. Whatever a packet took beyond that, once the packet before it had left, is its *service time*.
The rate is the recent packets' bytes over their service times.
"""

import math
from collections.abc import Sequence
from typing import Any

from aoi_gym.net.brake import Brake, Bucket
from aoi_gym.net.way_back import WayBack
from aoi_gym.net.wire import FULL_PACKET_BYTES, OVERHEAD_BYTES

_FASTEST_RATE = 1e9  # bytes a second
_GUESSED_ROUND_TRIP, _GUESSED_RATE = 0.1, 100_000.0
_MEMORY_SECONDS = 0.5  # of service time
_MEMORY_PACKETS = 100
_LOSS_MEMORY_PACKETS, _BATCH_MEMORY_PACKETS = 100, 30
_NO_TIME = 0.02  # of a packet's expected service time
_UNLIKELY = 0.005
_DOUBT_AFTER_SECONDS, _TRIAL_PINGS = 2.0, 2
_NOTABLE = 0.1  # of the least round trip


class PathEstimate:
    """Rates are in bytes a second, with overhead.

    Attributes:
        round_trip: The least one, with no queue.
        spread: The mean error of a predicted service time.
        batched: The share of recent packets that left together with the one before.
        loss: The share of recent packets that were lost.
        needs_empty_path: The least round trip is in doubt. A ping with no queue would settle it.
        last_heard: When the last acknowledgement would have come, had it not been held up.
        cap: The user's limit on the rate, if any.
    """

    def __init__(self) -> None:
        self.is_measured = False
        self.round_trip = _GUESSED_ROUND_TRIP
        self.rate = _GUESSED_RATE
        self.spread = self.batched = 0.0
        self.loss = 0.0
        self.needs_empty_path = False
        self.last_heard = -math.inf
        self._bytes = self._seconds = 0.0
        self._smallest_bytes = math.inf  # of the packets that have had the least round trip
        self._low_at, self._rate_when_low = math.inf, self.rate  # of the last trip with no queue
        self._trials: list[float] = []
        self.way_back, self.brake = WayBack(), Brake()
        self.cap: Bucket | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(PathEstimate()) | state)

    @property
    def buckets(self) -> list[Bucket]:
        return [bucket for bucket in (self.cap, self.brake.bucket) if bucket is not None]

    @property
    def usable_rate(self) -> float:
        if self.cap is None and self.brake.bucket is None:
            return self.rate
        return min(self.rate, *(bucket.rate for bucket in self.buckets))

    @property
    def likely_losses_in_a_row(self) -> int:
        """How many packets may go unanswered by chance, if replies are lost as often."""
        unanswered = 1 - (1 - self.loss) ** 2
        if unanswered <= _UNLIKELY:
            return 0
        return int(math.log(_UNLIKELY) / math.log(min(unanswered, 0.6)))

    def heard_at(self, stamp: float | None, sent: float, now: float) -> float:
        """When this reply would have come on a clear way back."""
        if stamp is None:
            return now
        held, change = self.way_back.note(stamp, now - sent, now)
        if change and self.is_measured:
            trip = now - held - sent
            self.round_trip = self.round_trip + change if self.round_trip > -change else trip
            self.last_heard += change
            self._trials = [trial + change for trial in self._trials]
        return now - held

    def note_round_trip(
        self, size: int, sent: float, heard: float, run: Sequence[tuple[int, float]]
    ) -> None:
        """`run` has the size and time of each packet since the last that was heard of. It is empty
        if their service times do not show."""
        round_trip = heard - sent
        if round_trip < self.round_trip or not self.is_measured:
            self.round_trip = round_trip
            self._smallest_bytes = min(size, self._smallest_bytes)
        if not self.is_measured:
            self.is_measured = True
            self.rate = FULL_PACKET_BYTES * 4 / max(round_trip, 1e-5)
        elif run:
            self._note_service(*self._busy_stretch(run, max(heard, self.last_heard)))
        self.last_heard = heard
        self.loss -= self.loss / _LOSS_MEMORY_PACKETS
        self._review(size, round_trip, heard)
        # A large packet's own sending time hides in its round trip.
        if self._smallest_bytes > 4 * OVERHEAD_BYTES:
            self.needs_empty_path |= self._smallest_bytes / self.rate > _NOTABLE * self.round_trip

    def note_loss(self) -> None:
        self.loss += (1 - self.loss) / _LOSS_MEMORY_PACKETS

    def note_ping_on_empty_path(self) -> None:
        self.needs_empty_path, self._smallest_bytes = False, OVERHEAD_BYTES

    def note_trial(self, round_trip: float, heard: float) -> None:
        """That of such a ping. If several are long, so is the route."""
        if heard - self._low_at < _DOUBT_AFTER_SECONDS:
            return
        self._trials.append(round_trip)
        self.needs_empty_path = len(self._trials) < _TRIAL_PINGS
        if self.needs_empty_path:
            return
        self.round_trip = min(self._trials)
        if max(self._trials) <= (1 + _NOTABLE) * self.round_trip:  # so it was never a queue
            self.rate, self.spread, self._bytes = self._rate_when_low, 0.0, FULL_PACKET_BYTES
            self._seconds = self._bytes / self.rate
        self._low_at, self._trials = heard, []

    def _busy_stretch(self, run: Sequence[tuple[int, float]], heard: float) -> tuple[int, float]:
        """The bytes and seconds since the link was last idle: those that show the highest rate."""
        best, total = (0, math.inf), 0
        for size, sent in reversed(run):
            total += size
            seconds = max(heard - max(self.last_heard, sent + self.round_trip), 0.0)
            if best[0] == 0 or total * best[1] > best[0] * seconds:
                best = total, seconds
        return best

    def _note_service(self, size: int, seconds: float) -> None:
        share = size / FULL_PACKET_BYTES
        kept = math.exp(-share / _MEMORY_PACKETS - max(seconds, size / self.rate) / _MEMORY_SECONDS)
        self.spread += (1 - kept) * (abs(seconds - size / self.rate) - self.spread)
        is_batched = seconds < _NO_TIME * size / self.rate
        self.batched += (is_batched - self.batched) / _BATCH_MEMORY_PACKETS
        self._bytes = kept * self._bytes + size
        self._seconds = kept * self._seconds + seconds
        self.rate = self._bytes / max(self._seconds, self._bytes / _FASTEST_RATE)

    def _review(self, size: int, round_trip: float, heard: float) -> None:
        """Round trips that stay high mean a longer route, or a queue of our own making."""
        margin = _NOTABLE * self.round_trip + max(size, FULL_PACKET_BYTES) / self._rate_when_low
        if round_trip <= self.round_trip + margin:
            self._low_at, self._rate_when_low, self._trials = heard, self.rate, []
        elif heard - self._low_at >= _DOUBT_AFTER_SECONDS:
            self.needs_empty_path = True
