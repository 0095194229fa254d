"""What the sender believes about the path, from the times of its acknowledgements.

The path is taken to be one queue and a fixed round trip. The least round trip seen is the fixed
part. Whatever a packet took beyond that, once the packet before it had left, is its *service time*.
The rate is the recent packets' bytes over their service times.
"""

import math

from aoi_gym.net.wire import OVERHEAD_BYTES, PART_BYTES

FULL_PACKET_BYTES = PART_BYTES + OVERHEAD_BYTES
_FASTEST_RATE = 1e9  # bytes a second
_GUESSED_ROUND_TRIP, _GUESSED_RATE = 0.1, 100_000.0
_MEMORY_SECONDS = 0.5  # of service time
_MEMORY_PACKETS = 100
_LOSS_MEMORY_PACKETS, _BATCH_MEMORY_PACKETS = 100, 30
_NO_TIME = 0.02  # of a packet's expected service time
_UNLIKELY = 0.005
_REVIEW_SECONDS = 5.0
_NOTABLE = 0.1  # of the least round trip


class PathEstimate:
    """Rates are in bytes a second, with overhead.

    Attributes:
        round_trip: The least one, with no queue.
        spread: The mean error of a predicted service time.
        batched: The share of recent packets that left together with the one before.
        loss: The share of recent packets that were lost.
        needs_empty_path: The least round trip is in doubt. A ping with no queue would settle it.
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
        self._recent_round_trip = math.inf
        self._review_at = math.inf

    @property
    def likely_losses_in_a_row(self) -> int:
        """How many packets may go unanswered by chance, if replies are lost as often."""
        unanswered = 1 - (1 - self.loss) ** 2
        if unanswered <= _UNLIKELY:
            return 0
        return int(math.log(_UNLIKELY) / math.log(min(unanswered, 0.6)))

    def note_round_trip(self, size: int, sent: float, now: float, is_next: bool) -> None:
        """`is_next` if every earlier packet was accounted for, so that its service time shows."""
        round_trip = now - sent
        if round_trip < self.round_trip or not self.is_measured:
            self.round_trip = round_trip
            self._smallest_bytes = min(size, self._smallest_bytes)
        if round_trip < self._recent_round_trip:
            self._recent_round_trip = round_trip
        if not self.is_measured:
            self.is_measured, self._review_at = True, now + _REVIEW_SECONDS
            self.rate = FULL_PACKET_BYTES * 4 / max(round_trip, 1e-5)
        elif is_next:
            self._note_service(size, now - max(self.last_heard, sent + self.round_trip))
        self.last_heard = now
        self.loss -= self.loss / _LOSS_MEMORY_PACKETS
        if now >= self._review_at:
            self._review(now)
        # A large packet's own sending time hides in its round trip.
        if self._smallest_bytes > 4 * OVERHEAD_BYTES:
            self.needs_empty_path |= self._smallest_bytes / self.rate > _NOTABLE * self.round_trip

    def note_loss(self) -> None:
        self.loss += (1 - self.loss) / _LOSS_MEMORY_PACKETS

    def note_ping_on_empty_path(self) -> None:
        """Let the least round trip rise, since the ping's will bring it down if that was wrong."""
        self.needs_empty_path, self._smallest_bytes = False, OVERHEAD_BYTES
        if self._recent_round_trip < math.inf:
            self.round_trip = self._recent_round_trip

    def _note_service(self, size: int, seconds: float) -> None:
        share = size / FULL_PACKET_BYTES
        kept = math.exp(-share / _MEMORY_PACKETS - max(seconds, size / self.rate) / _MEMORY_SECONDS)
        self.spread += (1 - kept) * (abs(seconds - size / self.rate) - self.spread)
        is_batched = seconds < _NO_TIME * size / self.rate
        self.batched += (is_batched - self.batched) / _BATCH_MEMORY_PACKETS
        self._bytes = kept * self._bytes + size
        self._seconds = kept * self._seconds + seconds
        self.rate = self._bytes / max(self._seconds, self._bytes / _FASTEST_RATE)

    def _review(self, now: float) -> None:
        """Round trips that stay high mean a longer route, or a queue of our own making."""
        margin = _NOTABLE * self.round_trip + FULL_PACKET_BYTES / self.rate
        self.needs_empty_path |= self._recent_round_trip > self.round_trip + margin
        self._recent_round_trip, self._review_at = math.inf, now + _REVIEW_SECONDS
