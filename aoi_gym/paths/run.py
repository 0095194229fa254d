"""A real `Sender` and `Receiver` on a simulated path, from one event to the next."""

import math
from collections import deque

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.net import Receiver, Sender, Update, wire
from aoi_gym.paths.path import Crossing, NetworkPath
from aoi_gym.paths.traffic import Traffic
from aoi_gym.support.progress import SlowWork

_PACKETS_A_REPORT = 2000
_HEADER_BYTES = wire.PACKET.size + 4  # with the checksum; the path's overhead stands for these


class PathRun:
    """
    Attributes:
        offered: How many updates the sender has had.
        deliveries: In order, with their data left out. The last ones may lie in the future.
    """

    def __init__(self, sender: Sender, traffic: Traffic, path: NetworkPath, seed: int) -> None:
        self.sender, self.traffic = sender, traffic
        self.now = 0.0
        self.offered = self.packets = self.sent_bytes = 0
        self.deliveries: list[Update] = []
        self._receiver, self.crossing = Receiver(), Crossing(path, seed)
        self._added_bytes = path.overhead_bytes - _HEADER_BYTES
        self._replies: deque[tuple[float, bytes]] = deque()

    def play(self, updates: int, progress: SlowWork, name: str) -> None:
        """Until so many updates have been offered."""
        tell_at = self.packets + _PACKETS_A_REPORT
        while self.offered < updates and self.advance():
            if packets := self.sender.poll(self.now):
                self.transmit(packets)
                if self.packets >= tell_at:
                    tell_at += _PACKETS_A_REPORT
                    progress.tell(f"{name} is {self.offered / len(self.traffic.times):.0%} through")

    def advance(self) -> bool:
        """Go to the next offer, reply or wake-up. False once the last update has been offered."""
        times, sizes, topics = self.traffic
        if self.offered == len(times):
            return False
        offer_at = times[self.offered]
        reply_at = self._replies[0][0] if self._replies else math.inf
        wake_at = self.sender.wake_at
        if wake_at is not None and wake_at < offer_at and wake_at < reply_at:
            self.now = max(wake_at, self.now)
        elif offer_at <= reply_at:
            self.now = offer_at
            self.sender.offer(bytes(sizes[self.offered]), offer_at, topics[self.offered])
            self.offered += 1
        else:
            self.now = reply_at
            self.sender.receive(self._replies.popleft()[1], reply_at)
        return True

    def transmit(self, packets: list[bytes]) -> None:
        """The receiver is run ahead of time. The sender hears of it only when the reply is due."""
        for packet in packets:
            size = len(packet) + self._added_bytes
            self.packets += 1
            self.sent_bytes += size
            arrival = self.crossing.arrival(size, self.now)
            if arrival > self.traffic.times[-1]:
                continue
            update, reply = self._receiver.receive(packet, arrival)
            if update is not None:
                self.deliveries.append(Update(b"", update.topic, update.born, arrival))
            reply_at = self.crossing.after_delay(arrival)
            if reply is not None and reply_at < math.inf:
                self._replies.append((reply_at, reply))

    def ages(self) -> dict[str, AgeCurve]:
        """Each topic's, from its first update, when it is 0, to its last."""
        spans = self.traffic.spans()
        points = {topic: [(first, first)] for topic, (first, _) in spans.items()}
        for update in self.deliveries:
            points.get(update.topic, []).append((update.received, update.born))
        curves = {}
        for topic, (_, last) in spans.items():
            received, born = zip(*points[topic], strict=True)
            curves[topic] = AgeCurve(received, born, end=last)
        return curves
