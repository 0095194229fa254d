"""The receiving end: packets in, whole and ever newer updates out.

It follows one *session* at a time, which is a sender's name and a token. A packet of any other
session gets a challenge with a new token, and changes nothing. Only a live sender can answer that,
so neither a packet from before a restart nor a recording can take the stream over.
"""

import math
import secrets
from typing import NamedTuple

from aoi_gym.net import wire
from aoi_gym.net.assembly import Assembly
from aoi_gym.net.wire import NO_VERSION, PACKET, PART_BYTES, REPLY, Seal, Version

_REMEMBERED = 1024  # a packet that is overtaken by more than these counts as lost
_REMEMBERED_BITS = 2**_REMEMBERED - 1
_ACKNOWLEDGED_BITS = 2**wire.ACKNOWLEDGED_BEFORE - 1


class Update(NamedTuple):
    """A whole update.

    Attributes:
        data: As it was offered.
        topic: Empty if it was offered with none.
        born: When it was offered, on the sender's clock.
        received: When its last packet came, on the receiver's clock.
        skipped: How many updates of its topic were offered since the one before, and never came.
    """

    data: bytes
    topic: str
    born: float
    received: float
    skipped: int = 0


class Receiver:
    """The other end of one `Sender`. It never yields a damaged, repeated or older update.

    Args:
        key: The sender's, if it has one. Forged and replayed packets then change nothing.

    Attributes:
        rejected: How many packets were damaged, forged or past a limit.

    Raises:
        ValueError: The key has fewer than 16 bytes.
    """

    def __init__(self, *, key: bytes | None = None) -> None:
        self._seal = Seal(key)
        self._trusts_first_sender = key is None
        self._name: int | None = None
        self._token = 0
        self._offered_token = secrets.randbits(32)
        self._highest = -1
        self._seen = 0  # bit k is set if the packet `_highest - k` has come
        self._latest: dict[str, Version] = {}
        self._assembly = Assembly()
        self.rejected = 0

    @property
    def has_sender(self) -> bool:
        """Whether a session has begun."""
        return self._name is not None

    def receive(self, packet: bytes, now: float) -> tuple[Update | None, bytes | None]:
        """Take one packet, whatever it holds.

        Args:
            packet: From the network.
            now: The time, in seconds.

        Returns:
            The update that it completes, and the reply for `Sender.receive`. Either may be None.
        """
        body = self._seal.opened(packet)
        if len(body) < PACKET.size or body[0] not in (wire.DATA, wire.PING):
            return self._reject()
        kind, name, token, number, born, serial, index, count, name_bytes = PACKET.unpack_from(body)
        part = body[PACKET.size + name_bytes :]
        if kind == wire.DATA and not _is_sound(born, index, count, len(part)):
            return self._reject()
        try:
            topic = body[PACKET.size : PACKET.size + name_bytes].decode()
        except UnicodeDecodeError:
            return self._reject()

        if name != self._name or token != self._token:
            is_first = self._name is None and self._trusts_first_sender
            if not is_first and token != self._offered_token:
                challenge = REPLY.pack(
                    wire.CHALLENGE, name, token, number, self._offered_token, False
                )
                return None, self._seal.closed(challenge)
            self._begin_session(name, token)
        if kind == wire.DATA and topic not in self._latest:
            if len(self._latest) >= wire.MOST_TOPICS:
                return self._reject()
            self._latest[topic] = NO_VERSION
        if not self._note_first_sight(number):
            return None, None

        update, version = None, (born, serial)
        if kind == wire.DATA and version > self._latest[topic]:
            data = self._assembly.add((topic, version, count), index, part)
            if data is not None:
                before, self._latest[topic] = self._latest[topic], version
                skipped = 0 if before == NO_VERSION else (serial - before[1] - 1) % wire.SERIALS
                update = Update(data, topic, born, now, skipped)
        is_whole = kind == wire.DATA and version <= self._latest[topic]
        earlier = (self._seen >> (self._highest - number + 1)) & _ACKNOWLEDGED_BITS
        reply = REPLY.pack(wire.ACKNOWLEDGEMENT, name, token, number, earlier, is_whole)
        return update, self._seal.closed(reply)

    def _reject(self) -> tuple[None, None]:
        self.rejected += 1
        return None, None

    def _begin_session(self, name: int, token: int) -> None:
        if name != self._name:  # a new sender's clock may begin anywhere
            self._latest, self._assembly = {}, Assembly()
        self._name, self._token = name, token
        self._offered_token = secrets.randbits(32)
        self._highest, self._seen = -1, 0

    def _note_first_sight(self, number: int) -> bool:
        """False for a packet that has come before, or is too late to tell."""
        behind = self._highest - number
        if behind < 0:
            self._seen = (self._seen << min(-behind, _REMEMBERED) | 1) & _REMEMBERED_BITS
            self._highest = number
            return True
        if behind >= _REMEMBERED or self._seen >> behind & 1:
            return False
        self._seen |= 1 << behind
        return True


def _is_sound(born: float, index: int, count: int, length: int) -> bool:
    fits = length == PART_BYTES or (length < PART_BYTES and index == count - 1)
    return fits and index < count <= wire.MOST_PARTS and math.isfinite(born)
