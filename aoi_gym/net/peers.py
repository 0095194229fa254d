"""Several senders at one address, each with its own `Receiver`."""

import itertools
import math
from collections import OrderedDict
from dataclasses import dataclass, field

from aoi_gym.net.receiver import Receiver, Update
from aoi_gym.net.wire import NAME_BYTES

MOST_PEERS = 16
_QUIET_SECONDS = 1.0  # after these a peer may lose its place to a new one


@dataclass
class _Peer:
    receiver: Receiver
    joined: int
    last_heard: float
    born: dict[str, float] = field(default_factory=dict)  # of each topic's last update


class Peers:
    """Sorts packets by their sender's name. Nothing is kept of one that has begun no session.

    Attributes:
        rejected: How many packets were damaged, forged or past a limit.
    """

    def __init__(self, key: bytes | None) -> None:
        self._key = key
        self._peers: OrderedDict[bytes, _Peer] = OrderedDict()  # the longest silent first
        self._for_newcomer = Receiver(key=key)
        self._joined = itertools.count()
        self.rejected = 0

    def receive(self, packet: bytes, now: float) -> tuple[Update | None, bytes | None]:
        """As `Receiver.receive`."""
        name = packet[NAME_BYTES]
        peer = self._peers.get(name)
        if peer is None and not self._has_room(now):
            self.rejected += 1
            return None, None
        receiver = self._for_newcomer if peer is None else peer.receiver
        rejected_before = receiver.rejected
        update, reply = receiver.receive(packet, now)
        self.rejected += receiver.rejected - rejected_before
        if peer is None and receiver.has_sender:
            peer = self._admit(name, now)
        if peer is None or update is None:
            return None, reply
        peer.last_heard, peer.born[update.topic] = now, update.born
        self._peers.move_to_end(name)
        return None if self._is_outdated(peer, update) else update, reply

    def _has_room(self, now: float) -> bool:
        if len(self._peers) < MOST_PEERS:
            return True
        return now - next(iter(self._peers.values())).last_heard > _QUIET_SECONDS

    def _admit(self, name: bytes, now: float) -> _Peer:
        if len(self._peers) >= MOST_PEERS:
            self._peers.popitem(last=False)
        self._peers[name] = _Peer(self._for_newcomer, next(self._joined), now)
        self._for_newcomer = Receiver(key=self._key)
        return self._peers[name]

    def _is_outdated(self, peer: _Peer, update: Update) -> bool:
        """A restarted sender is a new peer, and may overtake the last packets of its old self."""
        return any(
            other.joined > peer.joined and other.born.get(update.topic, -math.inf) >= update.born
            for other in self._peers.values()
        )
