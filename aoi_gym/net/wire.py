"""The bytes of packets and replies, and the limits that both ends know.

Every message begins with its kind, the sender's random name and the session's token. It ends with
a checksum, or with a tag if there is a key. No reply is as long as the shortest packet.

The ends agree on version 2 in ways that version 1 passes over. A sender shows that it knows it by
a first token that follows from its name, or by a ping whose number of parts is 2. The receiver then
stamps its acknowledgements. Only after such a one does the sender use version 2's kinds of data.
"""

import hmac
import math
import struct
import zlib

PART_BYTES = 1200
OVERHEAD_BYTES = 60  # our header and checksum, UDP and IPv4
FULL_PACKET_BYTES = PART_BYTES + OVERHEAD_BYTES
LEAST_MTU = 576
MOST_UPDATE_BYTES = 16 * 2**20
MOST_TOPICS = 256
MOST_TOPIC_BYTES = 200
LEAST_KEY_BYTES = 16
PACKET_NUMBERS = 2**32
SERIALS = 2**16
ACKNOWLEDGED_BEFORE = 64  # an acknowledgement repeats the fate of so many earlier packets

# The high four bits are the protocol's version.
DATA, PING, ACKNOWLEDGEMENT, CHALLENGE = 0x10, 0x11, 0x12, 0x13
# Data of version 2 has flags: it wants no reply; and its serial's high bits follow its header.
FLAGGED_DATA, QUIET, HAS_LAPS = 0x20, 0x01, 0x02
STAMPED_ACKNOWLEDGEMENT = 0x24
VERSION = 2

# Kind, name, token, packet number, born, serial, part, parts, and the length of the topic's name.
PACKET = struct.Struct("!BIIIdHHHB")
# Kind, name, token, packet number, a detail, and whether the packet's update is now whole.
# An acknowledgement's detail has a bit for each earlier packet; a challenge's is a new token.
REPLY = struct.Struct("!BIIIQ?")
# After a stamped acknowledgement: the receiver's clock in microseconds. And those high bits.
STAMP = LAPS = struct.Struct("!I")
STAMP_SECONDS = 2**32 / 1e6
NAME_BYTES = slice(1, 5)

Version = tuple[float, int]  # when an update was born, and its serial number in its topic
NO_VERSION: Version = (-math.inf, 0)

_CHECKSUM_BYTES, _TAG_BYTES = 4, 16


def first_token(name: int) -> int:
    return zlib.crc32(name.to_bytes(4), VERSION)


def part_bytes_within(mtu: int, extra_bytes: int) -> int:
    """Beside the headers of IPv6 and UDP, ours at their longest, and `extra_bytes`."""
    return min(mtu - 48 - PACKET.size - LAPS.size - _CHECKSUM_BYTES - extra_bytes, PART_BYTES)


class Seal:
    """Ends each message with a CRC-32, or with an HMAC-SHA256 tag if there is a key."""

    def __init__(self, key: bytes | None) -> None:
        if key is not None and not isinstance(key, bytes):
            raise TypeError(f"a key must be bytes, got a {type(key).__name__}")
        if key is not None and len(key) < LEAST_KEY_BYTES:
            raise ValueError(
                f"a key needs at least {LEAST_KEY_BYTES} bytes, got {len(key)}; "
                "make one with secrets.token_bytes(32)"
            )
        self._key = key
        self._length = _CHECKSUM_BYTES if key is None else _TAG_BYTES
        self.extra_bytes = self._length - _CHECKSUM_BYTES

    def closed(self, body: bytes) -> bytes:
        return body + self._ending(body)

    def opened(self, message: bytes) -> bytes:
        """Its body; empty if it is damaged or forged."""
        body = bytes(message[: -self._length])
        return body if hmac.compare_digest(message[-self._length :], self._ending(body)) else b""

    def _ending(self, body: bytes) -> bytes:
        if self._key is None:
            return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES)
        return hmac.digest(self._key, body, "sha256")[:_TAG_BYTES]
