"""Several senders at one address, each with its own `Receiver`."""

import math
from collections import OrderedDict
from dataclasses import dataclass, field

from aoi_gym.net.history import History
from aoi_gym.net.receiver import Receiver, Update
from aoi_gym.net.wire import NAME_BYTES
from aoi_gym.support.checks import whole_number

MOST_PEERS = 16
_QUIET_SECONDS = 1.0  # after these a peer may lose its place to a new one
_OVERTAKING_SECONDS = 2.0


@dataclass
class _Peer:
    receiver: Receiver
    joined: float
    last_useful: float = -math.inf
    born: dict[str, float] = field(default_factory=dict)  # of each topic's last update


class Peers:
    """Sorts packets by their sender's name. Nothing is kept of one that has begun no session.

    Attributes:
        rejected: How many packets were damaged, forged or past a limit.
        turned_away: How many of those came when there was no room for another sender.
    """

    def __init__(self, key: bytes | None, most: int = MOST_PEERS) -> None:
        self._key, self._most = key, whole_number("max_senders", most)
        self._peers: OrderedDict[bytes, _Peer] = OrderedDict()  # the longest silent first
        self._history = History()
        self._for_newcomer = self._new_receiver()
        self._newest: _Peer | None = None
        self.rejected = self.turned_away = 0

    def receive(self, packet: bytes, now: float) -> tuple[Update | None, bytes | None]:
        """As `Receiver.receive`."""
        name = packet[NAME_BYTES]
        peer = self._peers.get(name)
        if peer is None and not self._has_room(now):
            self.rejected += 1
            self.turned_away += 1
            return None, None
        receiver = self._for_newcomer if peer is None else peer.receiver
        rejected_before, useful_before = receiver.rejected, receiver.useful_packets
        update, reply = receiver.receive(packet, now)
        self.rejected += receiver.rejected - rejected_before
        if peer is None and receiver.has_sender:
            peer = self._admit(name, now)
        if peer is not None and receiver.useful_packets > useful_before:
            peer.last_useful = now
            self._peers.move_to_end(name)
        if peer is None or update is None:
            return None, reply
        peer.born[update.topic] = update.born
        return None if self._is_outdated(peer, update, now) else update, reply

    def _new_receiver(self) -> Receiver:
        receiver = Receiver(key=self._key)
        receiver.history = self._history
        return receiver

    def _has_room(self, now: float) -> bool:
        if len(self._peers) < self._most:
            return True
        return now - next(iter(self._peers.values())).last_useful > _QUIET_SECONDS

    def _admit(self, name: bytes, now: float) -> _Peer:
        if len(self._peers) >= self._most:
            self._peers.popitem(last=False)[1].receiver.end_session()
        self._newest = self._peers[name] = _Peer(self._for_newcomer, now)
        self._peers.move_to_end(name, last=False)  # until it has sent something new
        self._for_newcomer = self._new_receiver()
        return self._newest

    def _is_outdated(self, peer: _Peer, update: Update, now: float) -> bool:
        """A restarted sender is a new peer, and may overtake the last packets of its old self."""
        since = max(now - _OVERTAKING_SECONDS, peer.joined)
        if self._newest is None or self._newest.joined <= since:
            return False
        return any(
            other.joined > since and other.born.get(update.topic, -math.inf) >= update.born
            for other in self._peers.values()
        )
