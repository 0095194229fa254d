"""The packets in flight: which arrived, which were lost, and how long a new one would queue."""

import math
from collections import OrderedDict, deque
from typing import Any, NamedTuple

from aoi_gym.net.brake import Fate
from aoi_gym.net.estimate import PathEstimate
from aoi_gym.net.topic import Topic
from aoi_gym.net.transfer import Transfer
from aoi_gym.net.wire import ACKNOWLEDGED_BEFORE, FULL_PACKET_BYTES

_MOST_LOST = 256  # remembered, in case they were only overtaken
_MOST_PROBES = 64
_PROBES_OF_AN_OUTAGE = 3
_MOST_QUIET = ACKNOWLEDGED_BEFORE // 2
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
    wants_reply: bool = True
    is_trial: bool = False  # a ping on an empty path


class Reply(NamedTuple):
    """`earlier` has a bit for each packet before that arrived. `stamp` is in seconds."""

    number: int
    earlier: int
    is_whole: bool
    stamp: float | None

    def tells_of(self, number: int) -> bool:
        behind = self.number - number
        return behind == 0 or (
            behind <= ACKNOWLEDGED_BEFORE and bool(self.earlier >> (behind - 1) & 1)
        )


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
        self._paced_until = self._asked_at = -math.inf
        self._doubtful: dict[int, Fate] = {}  # of those in `_lost`
        self._quiet_in_a_row = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Flight(state["_path"])) | state)

    def wants_reply(self, ends_an_update: bool, now: float) -> bool:
        """Where the way back is narrow, few packets do, and those that end an update come first."""
        gap = self._path.way_back.reply_gap * (1 if ends_an_update else 3)
        is_needed = ends_an_update and self._path.needs_empty_path
        return is_needed or now - self._asked_at >= gap or self._quiet_in_a_row >= _MOST_QUIET

    def add(self, packet: Sent) -> None:
        if self.probes > _MOST_PROBES:
            self._forget(self.packets[-_MOST_PROBES])
        self._quiet_in_a_row = 0 if packet.wants_reply else self._quiet_in_a_row + 1
        if packet.wants_reply:
            self._asked_at = packet.time
        self.packets.append(packet)
        self.no_probe_before = packet.time + _LEAST_PATIENCE
        if packet.transfer is not None:
            self.bytes += packet.size
            service = packet.size / (_PACING_GAIN * self._path.rate)
            self._paced_until = max(self._paced_until, packet.time) + service

    def shows_a_restart(self, reply: Reply) -> bool:
        """Whether the receiver may have forgotten a packet that it had acknowledged."""
        return 0 <= self.highest_heard < reply.number and not reply.tells_of(self.highest_heard)

    def acknowledge(self, reply: Reply, now: float) -> list[Topic]:
        """Returns the topics concerned."""
        if reply.number <= self.highest_heard:
            return self._acknowledge_late(reply, now)
        path, was_outage = self._path, self.probes >= _PROBES_OF_AN_OUTAGE
        self.highest_heard, self.probes = reply.number, 0
        self.no_probe_before = now + _LEAST_PATIENCE
        topics, run, is_run_whole = [], [], True
        while self.packets and self.packets[0].number <= reply.number:
            packet = self.packets.popleft()
            has_arrived = reply.tells_of(packet.number)
            run.append((packet.size, packet.time))
            if packet.number == reply.number:
                self._note_round_trip(packet, reply, run if is_run_whole else [], now)
            is_run_whole &= has_arrived and reply.stamp is not None
            if packet.topic is None or packet.transfer is None:
                continue
            self.bytes -= packet.size
            topics.append(packet.topic)
            fate = Fate(packet.time, packet.size, not has_arrived, now)
            if has_arrived:
                _tell_of_arrival(packet, reply.is_whole and packet.number == reply.number)
            else:
                self._note_loss(packet, fate)
            # Silence has slowed the sender already, and the oldest fates are only guessed.
            if not was_outage and reply.number - packet.number <= ACKNOWLEDGED_BEFORE:
                path.brake.note(fate, path.round_trip)
        self._paced_until = min(self._paced_until, now + self.bytes / path.rate)
        return topics

    def disown_transfers(self) -> None:
        """Their topics have begun again, so the fates of these packets call for no repair."""
        for packet in (*self.packets, *self._lost.values()):
            if packet.transfer is not None:
                packet.transfer.is_given_up = True

    def silent_for(self, now: float) -> float:
        """How long it has waited for any reply."""
        return now - max(
            self._first_asked_at(now), self._path.last_heard + self._path.way_back.lateness
        )

    def overdue(self, now: float) -> float:
        """How late the next acknowledgement is; negative if it is not due yet."""
        return now - self._next_due() - self._grace(now) if self.packets else 0.0

    def queueing_time(self, now: float) -> float:
        """How long a packet that is sent now is expected to wait behind ours."""
        if not self.bytes:
            return 0.0
        path = self._path
        until_next_heard = self._next_due() - now
        if (late := -until_next_heard - self._grace(now)) > 0:
            until_next_heard += 2 * late  # what is late may take as long again
        until_all_heard = until_next_heard + (self.bytes - self.packets[0].size) / path.rate
        return max(until_all_heard - path.round_trip, self._paced_until - now, 0.0)

    def probe_at(self) -> float:
        """When all in flight may be lost. Once loss no longer explains that, each wait doubles."""
        if not self.packets:
            return math.inf
        path, last_sent = self._path, self.packets[-1].time
        margin = FULL_PACKET_BYTES / path.rate + 4 * path.spread + _LEAST_PATIENCE
        margin += path.way_back.lateness + path.way_back.reply_gap
        longest = max(_MOST_PATIENCE, 2 * path.round_trip)
        unexplained = self.probes - path.likely_losses_in_a_row
        if unexplained < 0:
            due = max(last_sent, self._next_due()) + path.round_trip / 4 + margin
            return max(min(due, last_sent + longest), self.no_probe_before)
        patience = (1.5 * path.round_trip + margin) * 2 ** min(unexplained, 10)
        return max(max(last_sent, path.last_heard) + min(patience, longest), self.no_probe_before)

    def _next_due(self) -> float:
        path, oldest = self._path, self.packets[0]
        return max(path.last_heard, oldest.time + path.round_trip) + oldest.size / path.rate

    def _first_asked_at(self, now: float) -> float:
        return next((packet.time for packet in self.packets if packet.wants_reply), now)

    def _grace(self, now: float) -> float:
        """How long after it is due the next reply may come, with no queue to blame."""
        way_back, oldest = self._path.way_back, self.packets[0]
        if oldest.wants_reply:
            return way_back.lateness
        return way_back.lateness + self._first_asked_at(now) - oldest.time

    def _note_round_trip(
        self, packet: Sent, reply: Reply, run: list[tuple[int, float]], now: float
    ) -> None:
        heard = self._path.heard_at(reply.stamp, packet.time, now)
        self._path.note_round_trip(packet.size, packet.time, heard, run)
        if packet.is_trial:
            self._path.note_trial(heard - packet.time, heard)

    def _acknowledge_late(self, reply: Reply, now: float) -> list[Topic]:
        late = self._lost.pop(reply.number, None)
        if late is None or late.topic is None:
            return []
        if (fate := self._doubtful.pop(reply.number, None)) is not None:
            self._path.brake.note_overtaken(fate, now)
        _tell_of_arrival(late, reply.is_whole)
        return [late.topic]

    def _note_loss(self, packet: Sent, fate: Fate) -> None:
        assert packet.topic is not None and packet.transfer is not None
        self._path.note_loss()
        packet.topic.note_loss(packet.transfer, packet.part)
        self._lost[packet.number], self._doubtful[packet.number] = packet, fate
        if len(self._lost) > _MOST_LOST:
            self._doubtful.pop(self._lost.popitem(last=False)[0], None)

    def _forget(self, packet: Sent) -> None:
        """So that a long silence takes no memory. The latest update must still be heard of."""
        if packet.topic is None or packet.transfer is None:
            self.packets.remove(packet)
        elif packet.topic.is_outdated(packet.transfer):
            self.packets.remove(packet)
            self.bytes -= packet.size


def _tell_of_arrival(packet: Sent, is_whole: bool) -> None:
    if packet.topic is not None and packet.transfer is not None:
        # Where no word was asked for, having all the parts must do.
        is_last_unheard = not packet.wants_reply and packet.transfer.unheard == {packet.part}
        packet.topic.note_arrival(packet.transfer, packet.part, is_whole or is_last_unheard)
