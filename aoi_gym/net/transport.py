"""A UDP socket for an asyncio protocol.

asyncio's own transport falls short in two ways. On Windows, one ICMP refusal ends all its reading.
And it cannot say from which address to reply, so a listener on all addresses may use the wrong one.
"""

import asyncio
import socket
import struct
import sys
from contextlib import suppress
from typing import Any, NamedTuple

_LARGEST_DATAGRAM = 2**16
_RECEIVE_BUFFER_BYTES, _SEND_BUFFER_BYTES = 2**22, 2**19
_READS_A_TURN = 64
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform))


class Origin(NamedTuple):
    """Where a datagram came from, and what makes a reply leave from the address that it went to."""

    address: Any
    ancillary: list[tuple[int, int, bytes]]


class Transport(asyncio.DatagramTransport):
    """What does not fit the socket's buffer is dropped, as the network would drop it."""

    def __init__(
        self, protocol: asyncio.DatagramProtocol, family: int, here: Any, peer: Any = None
    ) -> None:
        """It is not connected to its `peer`, which may reply from another of its addresses."""
        self._socket, self._protocol, self._peer = _bound(family, here), protocol, peer
        super().__init__({"socket": self._socket, "sockname": self._socket.getsockname()})
        self._loop, self._reader = asyncio.get_running_loop(), None
        try:
            self._loop.add_reader(self._socket, self._read_waiting)
        except NotImplementedError:  # Windows' usual loop
            self._reader = self._loop.create_task(self._read_for_ever())
        protocol.connection_made(self)

    def sendto(self, data: Any, addr: Any = None) -> None:
        with suppress(OSError):  # the protocol copes with any loss
            if isinstance(addr, Origin):
                self._socket.sendmsg([data], addr.ancillary, 0, addr.address)
            else:
                self._socket.sendto(data, addr or self._peer)

    def is_closing(self) -> bool:
        return self._socket.fileno() < 0

    def abort(self) -> None:
        if self.is_closing():
            return
        if self._reader is None:
            self._loop.remove_reader(self._socket)
        else:
            self._reader.cancel()
        self._socket.close()
        self._protocol.connection_lost(None)

    close = abort

    def _read_waiting(self) -> None:
        for _ in range(_READS_A_TURN):
            try:
                data, origin = self._read()
            except OSError:  # there is no more, or it tells of an earlier packet's fate
                return
            self._protocol.datagram_received(data, origin)

    def _read(self) -> tuple[bytes, Any]:
        if not hasattr(self._socket, "recvmsg"):
            return self._socket.recvfrom(_LARGEST_DATAGRAM)
        data, ancillary, _, address = self._socket.recvmsg(_LARGEST_DATAGRAM, 64)
        return data, Origin(address, list(map(_as_source, ancillary))) if ancillary else address

    async def _read_for_ever(self) -> None:
        while True:
            try:
                datagram = await self._loop.sock_recvfrom(self._socket, _LARGEST_DATAGRAM)
            except OSError:
                await asyncio.sleep(0.001)  # a lasting fault must not spin
            else:
                self._loop.call_soon(self._protocol.datagram_received, *datagram)
                await asyncio.sleep(0)


def _bound(family: int, here: Any) -> socket.socket:
    endpoint = socket.socket(family, socket.SOCK_DGRAM)
    try:
        endpoint.setblocking(False)
        endpoint.bind(here)
    except OSError:
        endpoint.close()
        raise
    options = [
        (socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES),
        (socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES),
    ]
    if here[0] == "0.0.0.0" and _IP_PKTINFO:
        options.append((socket.IPPROTO_IP, _IP_PKTINFO, 1))
    if here[0] == "::" and hasattr(socket, "IPV6_RECVPKTINFO"):
        options.append((socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1))
    for option in options:
        with suppress(OSError):  # the system may allow less
            endpoint.setsockopt(*option)
    return endpoint


def _as_source(message: tuple[int, int, bytes]) -> tuple[int, int, bytes]:
    """The address stays, and the interface is left to the routing table."""
    level, kind, data = message
    if level == socket.IPPROTO_IP:
        return level, kind, struct.pack("=I4s4s", 0, data[8:12], bytes(4))
    return level, kind, data[:16] + bytes(4)
