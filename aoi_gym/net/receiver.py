"""The receiving end: packets in, whole and ever newer updates out.

It follows one *session* at a time, which is a sender's name and a token. A packet of any other
session gets a challenge with a new token, and changes nothing. Only a live sender can answer that,
so neither a packet from before a restart nor a recording can take the stream over.
"""

import math
import secrets
from typing import Any, NamedTuple, Self

from aoi_gym.net import wire
from aoi_gym.net.assembly import Assembly
from aoi_gym.net.history import History
from aoi_gym.net.wire import NO_VERSION, PACKET, PART_BYTES, REPLY, Seal, Version

_REMEMBERED = 1024  # a packet that is overtaken by more than these counts as lost
_REMEMBERED_BITS = 2**_REMEMBERED - 1
_KINDS = {wire.DATA, wire.PING, *range(wire.FLAGGED_DATA, wire.FLAGGED_DATA + 4)}
_ACKNOWLEDGED_BITS = 2**wire.ACKNOWLEDGED_BEFORE - 1


class _Update(NamedTuple):
    data: bytes
    topic: str
    born: float
    received: float
    skipped: int = 0


class Update(_Update):
    """A whole update. As a tuple it has all but `sender`.

    Attributes:
        data: As it was offered.
        topic: Empty if it was offered with none.
        born: When it was offered, on the sender's clock.
        received: When its last packet came, on the receiver's clock.
        skipped: How many updates of its topic were offered since the one before, and never came.
        sender: A random number, which a `Sender` keeps for as long as it runs.
    """

    sender = 0

    def with_sender(self, sender: int) -> Self:
        """Sets `sender`."""
        self.sender = sender
        return self

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(**fields).with_sender(self.sender)


class Receiver:
    """The other end of one `Sender`. It yields no damaged, repeated or older update of that one's.

    Args:
        key: The sender's, if it has one. Forged and replayed packets then change nothing.

    Attributes:
        rejected: How many packets were damaged, forged or past a limit.
        useful_packets: How many were of an update that was newer than the last.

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
        self._laps: dict[str, int] = {}  # of the latest
        self._sends_stamps = False
        self.history = History()
        self.rejected = self.useful_packets = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Receiver()) | state)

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
        if len(body) < PACKET.size or body[0] not in _KINDS:
            return self._reject()
        kind, name, token, number, born, serial, index, count, name_bytes = PACKET.unpack_from(body)
        is_data, flags = kind != wire.PING, max(kind - wire.FLAGGED_DATA, 0)
        name_at = PACKET.size + (wire.LAPS.size if flags & wire.HAS_LAPS else 0)
        part = body[name_at + name_bytes :]
        if is_data and not _is_sound(born, index, count, len(part)):
            return self._reject()
        try:
            topic = body[name_at : name_at + name_bytes].decode()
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
        if is_data and topic not in self._latest:
            if len(self._latest) >= wire.MOST_TOPICS:
                return self._reject()
            self._latest[topic] = NO_VERSION
        if not self._note_first_sight(number):
            return None, None
        self._sends_stamps |= bool(flags) or (not is_data and count == wire.VERSION)

        update, version = None, (born, serial)
        if is_data and version > self._latest[topic]:
            self.useful_packets += 1
            if (data := self._assembly.add((topic, version, count), index, part)) is not None:
                skipped = self._note_latest(
                    topic, version, int.from_bytes(body[PACKET.size : name_at])
                )
                update = Update(data, topic, born, now, skipped).with_sender(name)
        if flags & wire.QUIET:
            return update, None
        is_whole = is_data and version <= self._latest[topic]
        return update, self._acknowledgement(number, is_whole, now)

    def end_session(self) -> None:
        """Leave to `history` what was yielded, in case that sender comes back."""
        if self._name is not None:
            latest = {topic: each for topic, each in self._latest.items() if each != NO_VERSION}
            self.history.keep(self._name, latest)

    def _note_latest(self, topic: str, version: Version, laps: int) -> int:
        """Returns how many were skipped."""
        before, laps_before = self._latest[topic], self._laps.get(topic, laps)
        self._latest[topic], self._laps[topic] = version, laps
        skipped = (laps - laps_before) * wire.SERIALS + version[1] - before[1] - 1
        return 0 if before == NO_VERSION else skipped if skipped >= 0 else skipped % wire.SERIALS

    def _acknowledgement(self, number: int, is_whole: bool, now: float) -> bytes:
        earlier = (self._seen >> (self._highest - number + 1)) & _ACKNOWLEDGED_BITS
        kind, stamp = wire.ACKNOWLEDGEMENT, b""
        if self._sends_stamps:
            kind, stamp = wire.STAMPED_ACKNOWLEDGEMENT, wire.STAMP.pack(round(1e6 * now) % 2**32)
        reply = REPLY.pack(kind, self._name, self._token, number, earlier, is_whole)
        return self._seal.closed(reply + stamp)

    def _reject(self) -> tuple[None, None]:
        self.rejected += 1
        return None, None

    def _begin_session(self, name: int, token: int) -> None:
        if name != self._name:  # a new sender's clock may begin anywhere
            self.end_session()
            self._latest, self._laps, self._assembly = self.history.take(name), {}, Assembly()
        self._name, self._token = name, token
        self._sends_stamps = token == wire.first_token(name)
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
    is_last = index == count - 1
    fits = length <= PART_BYTES and (is_last or 0 < length * (count - 1) <= wire.MOST_UPDATE_BYTES)
    return fits and index < count and math.isfinite(born)
