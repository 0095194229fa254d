"""`Sender` and `Receiver` on UDP, with asyncio."""

import asyncio
import math
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, Self

from aoi_gym.net.addresses import DEFAULT_ADDRESS, as_text, resolved
from aoi_gym.net.peers import Peers
from aoi_gym.net.receiver import Update
from aoi_gym.net.sender import Sender

MOST_UNREAD_BYTES = 64 * 2**20
MOST_UNREAD_TOPICS = 4096
_MOST_BUFFERED_BYTES = 2**18  # above the socket's own buffer; further datagrams are dropped
_RECEIVE_BUFFER_BYTES = 2**22


class _Endpoint(asyncio.DatagramProtocol):
    """Its clock begins at the time of day, and then never jumps."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._epoch = time.time() - self._loop.time()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        with suppress(OSError):  # the system may allow less
            transport.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES
            )

    def now(self) -> float:
        """In seconds since 1970."""
        return self._epoch + self._loop.time()

    def _send(self, message: bytes, address: Any = None) -> None:
        if self._transport.get_write_buffer_size() < _MOST_BUFFERED_BYTES:
            self._transport.sendto(message, address)


class Connection(_Endpoint):
    """What `connect` gives.

    Args:
        sender: It makes every decision.

    Raises:
        RuntimeError: From `offer`, once the connection is closed.
    """

    def __init__(self, sender: Sender) -> None:
        super().__init__()
        self.sender = sender
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def offer(self, data: bytes, topic: str | None = None) -> None:
        """Hand over an update, as `Sender.offer`. It never blocks."""
        if self._transport.is_closing():
            raise RuntimeError("the connection is closed; offer inside its `async with` block")
        self.sender.offer(data, self.now(), topic)
        self._poll()

    async def settle(self, seconds: float) -> bool:
        """Wait at most so long for the latest updates to be acknowledged. Returns if they were."""
        until = self.now() + seconds
        while not self.sender.is_settled and self.now() < until:
            await asyncio.sleep(0.005)
        return self.sender.is_settled

    def datagram_received(self, data: bytes, address: Any) -> None:
        self.sender.receive(data, self.now())
        self._poll()

    def connection_lost(self, error: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _poll(self) -> None:
        for packet in self.sender.poll(self.now()):
            self._send(packet)
        wake_at = self.sender.wake_at
        if wake_at is not None and wake_at < self._timer_at:  # waking too soon does no harm
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._loop.call_at(wake_at - self._epoch, self._wake)
            self._timer_at = wake_at

    def _wake(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._poll()


class Listener(_Endpoint):
    """What `listen` gives. `async for` yields updates; a slow reader gets each topic's latest.

    Args:
        key, on_update: As for `listen`.

    Raises:
        ValueError: The key is too short.
    """

    def __init__(self, key: bytes | None, on_update: Callable[[Update], None] | None) -> None:
        super().__init__()
        self._peers, self._on_update = Peers(key), on_update
        self._unread: dict[str, Update] = {}
        self._unread_bytes = 0
        self._changed = asyncio.Event()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that the system chose if it was 0."""
        return as_text(self._transport.get_extra_info("sockname"))

    @property
    def rejected(self) -> int:
        """How many packets were damaged, forged or past a limit."""
        return self._peers.rejected

    def datagram_received(self, data: bytes, address: Any) -> None:
        update, reply = self._peers.receive(data, self.now())
        if reply is not None:
            self._send(reply, address)
        if update is not None:
            (self._on_update or self._keep)(update)

    def connection_lost(self, error: Exception | None) -> None:
        self._changed.set()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Update:
        while not self._unread:
            if self._transport.is_closing():
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        return self._take_oldest()

    def _keep(self, update: Update) -> None:
        if (earlier := self._unread.get(update.topic)) is not None:
            self._unread_bytes -= len(earlier.data)
            update = update._replace(skipped=earlier.skipped + 1 + update.skipped)
        self._unread[update.topic] = update
        self._unread_bytes += len(update.data)
        while self._unread_bytes > MOST_UNREAD_BYTES or len(self._unread) > MOST_UNREAD_TOPICS:
            self._take_oldest()
        self._changed.set()

    def _take_oldest(self) -> Update:
        update = self._unread.pop(next(iter(self._unread)))
        self._unread_bytes -= len(update.data)
        return update


@asynccontextmanager
async def connect(
    address: str = DEFAULT_ADDRESS,
    *,
    key: bytes | None = None,
    no_key: bool = False,
    linger: float = 2.0,
    **settings: Any,
) -> AsyncIterator[Connection]:
    """Send updates over UDP: `async with connect("127.0.0.1:4747") as out: out.offer(data)`.

    Args:
        address: The listener's HOST:PORT. It need not be there yet.
        key: At least 16 secret bytes, which the listener has too.
        no_key: Allow another host than 127.0.0.1 with no key.
        linger: On leaving the block, wait up to so many seconds for the last updates to arrive.
        settings: `Sender`'s `window`, `policy` or `weights`.

    Returns:
        A context manager for the `Connection`.

    Raises:
        ValueError: The address cannot be read, or needs a key.
    """
    connection = Connection(Sender(key=key, **settings))
    family, place = await resolved(address, key, no_key)
    if place[1] == 0:
        raise ValueError(f"cannot send to port 0; give the listener's, as in {DEFAULT_ADDRESS}")
    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: connection, remote_addr=place[:2], family=family
    )
    try:
        yield connection
        await connection.settle(linger)
    finally:
        transport.abort()


@asynccontextmanager
async def listen(
    address: str = DEFAULT_ADDRESS,
    *,
    key: bytes | None = None,
    no_key: bool = False,
    on_update: Callable[[Update], None] | None = None,
) -> AsyncIterator[Listener]:
    """Receive updates over UDP: `async with listen() as updates: async for update in updates:`.

    Args:
        address: HOST:PORT. With port 0 the system chooses one.
        key: At least 16 secret bytes, which the senders have too.
        no_key: Allow another host than 127.0.0.1 with no key.
        on_update: Call this with every update as it arrives, in place of `async for`.

    Returns:
        A context manager for the `Listener`.

    Raises:
        ValueError: The address cannot be read, or needs a key.
        OSError: It is in use, or is not this machine's.
    """
    listener = Listener(key, on_update)
    family, place = await resolved(address, key, no_key)
    try:
        transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: listener, local_addr=place[:2], family=family
        )
    except OSError as error:
        raise OSError(f"cannot listen on {address} ({error.strerror}); choose another") from None
    try:
        yield listener
    finally:
        transport.abort()
