"""The packets in flight: which arrived, which were lost, and how long a new one would queue."""

import math
from collections import OrderedDict, deque
from typing import NamedTuple

from aoi_gym.net.estimate import FULL_PACKET_BYTES, PathEstimate
from aoi_gym.net.topic import Topic
from aoi_gym.net.transfer import Transfer
from aoi_gym.net.wire import ACKNOWLEDGED_BEFORE

_MOST_LOST = 256  # remembered, in case they were only overtaken
_MOST_PINGS = 64
_PACING_GAIN = 1.1  # a little too fast, or a link that has sped up would never show it
_LEAST_PATIENCE, _MOST_PATIENCE = 0.005, 0.8


class Sent(NamedTuple):
    """A packet. A ping has no topic and no transfer."""

    number: int
    time: float
    size: int
    topic: Topic | None
    transfer: Transfer | None
    part: int


class Flight:
    """
    Attributes:
        bytes: Unacknowledged, with overhead. Pings do not count.
        probes: How many were sent since the last acknowledgement.
        no_probe_before: A quick bound on `probe_at`.
    """

    def __init__(self, path: PathEstimate) -> None:
        self.packets: deque[Sent] = deque()
        self.bytes = self.probes = 0
        self.highest_heard = -1
        self.no_probe_before = math.inf
        self._path = path
        self._lost: OrderedDict[int, Sent] = OrderedDict()
        self._paced_until = -math.inf

    def add(self, packet: Sent) -> None:
        if self.probes > _MOST_PINGS and self.packets[-_MOST_PINGS].transfer is None:
            del self.packets[-_MOST_PINGS]
        self.packets.append(packet)
        self.no_probe_before = packet.time + _LEAST_PATIENCE
        if packet.transfer is not None:
            self.bytes += packet.size
            service = packet.size / (_PACING_GAIN * self._path.rate)
            self._paced_until = max(self._paced_until, packet.time) + service

    def acknowledge(self, number: int, earlier: int, is_whole: bool, now: float) -> list[Topic]:
        """Returns the topics concerned. `earlier` has a bit for each packet before that arrived."""
        if number <= self.highest_heard:
            late = self._lost.pop(number, None)
            if late is None or late.topic is None:
                return []
            _tell_of_arrival(late, is_whole)
            return [late.topic]
        self.highest_heard, self.probes = number, 0
        self.no_probe_before = now + _LEAST_PATIENCE
        topics, is_next = [], True
        while self.packets and self.packets[0].number <= number:
            packet = self.packets.popleft()
            if packet.topic is not None:
                self.bytes -= packet.size
                topics.append(packet.topic)
            behind = number - packet.number
            if behind == 0:
                self._path.note_round_trip(packet.size, packet.time, now, is_next)
                _tell_of_arrival(packet, is_whole)
            elif behind <= ACKNOWLEDGED_BEFORE and earlier >> (behind - 1) & 1:
                _tell_of_arrival(packet, False)
            else:
                self._note_loss(packet)
            is_next = False
        self._paced_until = min(self._paced_until, now + self.bytes / self._path.rate)
        return topics

    def overdue(self, now: float) -> float:
        """How late the next acknowledgement is; negative if it is not due yet."""
        return now - self._next_due() if self.packets else 0.0

    def queueing_time(self, now: float) -> float:
        """How long a packet that is sent now is expected to wait behind ours."""
        if not self.bytes:
            return 0.0
        path = self._path
        until_next_heard = abs(now - self._next_due())  # what is late may take as long again
        until_all_heard = until_next_heard + (self.bytes - self.packets[0].size) / path.rate
        return max(until_all_heard - path.round_trip, self._paced_until - now, 0.0)

    def probe_at(self) -> float:
        """When all in flight may be lost. Once loss no longer explains that, each wait doubles."""
        if not self.packets:
            return math.inf
        path, last_sent = self._path, self.packets[-1].time
        margin = FULL_PACKET_BYTES / path.rate + 4 * path.spread + _LEAST_PATIENCE
        longest = max(_MOST_PATIENCE, 2 * path.round_trip)
        unexplained = self.probes - path.likely_losses_in_a_row
        if unexplained < 0:
            due = max(last_sent, self._next_due()) + path.round_trip / 4 + margin
            return max(min(due, last_sent + longest), self.no_probe_before)
        patience = (1.5 * path.round_trip + margin) * 2 ** min(unexplained, 10)
        return max(last_sent, path.last_heard) + min(patience, longest)

    def _next_due(self) -> float:
        path, oldest = self._path, self.packets[0]
        return max(path.last_heard, oldest.time + path.round_trip) + oldest.size / path.rate

    def _note_loss(self, packet: Sent) -> None:
        if packet.topic is not None and packet.transfer is not None:
            self._path.note_loss()
            packet.topic.note_loss(packet.transfer, packet.part)
            self._lost[packet.number] = packet
            if len(self._lost) > _MOST_LOST:
                self._lost.popitem(last=False)


def _tell_of_arrival(packet: Sent, is_whole: bool) -> None:
    if packet.topic is not None and packet.transfer is not None:
        packet.topic.note_arrival(packet.transfer, packet.part, is_whole)
