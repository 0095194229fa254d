"""`Sender` and `Receiver` on UDP, with asyncio."""

import asyncio
import inspect
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any, Self

from aoi_gym.net.addresses import DEFAULT_ADDRESS, as_text, resolved, sending_from
from aoi_gym.net.peers import MOST_PEERS, Peers
from aoi_gym.net.receiver import Update
from aoi_gym.net.sender import Sender
from aoi_gym.net.transport import Transport

MOST_UNREAD_BYTES = 64 * 2**20
MOST_UNREAD_TOPICS = 4096

OnUpdate = Callable[[Update], object]


class _Endpoint(asyncio.DatagramProtocol):
    """Its decisions go by `time.perf_counter`, which never jumps, and is fine on every system."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def now(self) -> float:
        """The time of day, in seconds since 1970. Updates are born and received by it."""
        return time.time()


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

    @property
    def is_heard(self) -> bool:
        """As `Sender.is_heard`. It is False while the listener is away, or has no room."""
        return self.sender.is_heard(time.perf_counter())

    def offer(self, data: bytes, topic: str | None = None) -> None:
        """Hand over an update, as `Sender.offer`. It never blocks."""
        if self._transport.is_closing():
            raise RuntimeError("the connection is closed; offer inside its `async with` block")
        self.sender.offer(data, time.perf_counter(), topic, born=self.now())
        self._poll()

    async def settle(self, seconds: float) -> bool:
        """Wait at most so long for the latest updates to be acknowledged. Returns if they were."""
        until = time.perf_counter() + seconds
        while not self.sender.is_settled and time.perf_counter() < until:
            await asyncio.sleep(0.005)
        return self.sender.is_settled

    def datagram_received(self, data: bytes, address: Any) -> None:
        self.sender.receive(data, time.perf_counter())
        self._poll()

    def connection_lost(self, error: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _poll(self) -> None:
        for packet in self.sender.poll(time.perf_counter()):
            self._transport.sendto(packet)
        wake_at = self.sender.wake_at
        if wake_at is not None and wake_at < self._timer_at:  # waking too soon does no harm
            if self._timer is not None:
                self._timer.cancel()
            self._timer = self._loop.call_later(wake_at - time.perf_counter(), self._wake)
            self._timer_at = wake_at

    def _wake(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._poll()


class Listener(_Endpoint):
    """What `listen` gives. `async for` yields updates; a slow reader gets each topic's latest.

    Args:
        key, on_update, max_senders: As for `listen`.

    Raises:
        ValueError: The key is too short.
    """

    def __init__(
        self, key: bytes | None, on_update: OnUpdate | None, max_senders: int = MOST_PEERS
    ) -> None:
        super().__init__()
        self._peers, self._on_update = Peers(key, max_senders), on_update
        self._unread: dict[str, Update] = {}
        self._unread_bytes = 0
        self._changed = asyncio.Event()
        self._calls = _CallsInTurn()

    @property
    def address(self) -> str:
        """HOST:PORT, with the port that the system chose if it was 0."""
        return as_text(self._transport.get_extra_info("sockname"))

    @property
    def rejected(self) -> int:
        """How many packets were damaged, forged or past a limit."""
        return self._peers.rejected

    @property
    def turned_away(self) -> int:
        """How many of those came when it had `max_senders` already."""
        return self._peers.turned_away

    def datagram_received(self, data: bytes, address: Any) -> None:
        update, reply = self._peers.receive(data, time.perf_counter())
        if reply is not None:
            self._transport.sendto(reply, address)
        if update is not None:
            outcome = (self._on_update or self._keep)(update._replace(received=self.now()))
            if inspect.isawaitable(outcome):
                self._calls.add(outcome, len(update.data))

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
        if earlier is not None and earlier.sender == update.sender:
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


class _CallsInTurn:
    """Awaits what an `async def on_update` returns, in order. They count as unread updates."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Awaitable[object], int]] = deque()
        self._bytes = 0
        self._task: asyncio.Task[None] | None = None

    def add(self, call: Awaitable[object], size: int) -> None:
        self._waiting.append((call, size))
        self._bytes += size
        while self._bytes > MOST_UNREAD_BYTES or len(self._waiting) > MOST_UNREAD_TOPICS:
            self._drop_oldest()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())

    async def finish(self) -> None:
        if self._task is not None:
            await self._task

    def cancel(self) -> None:
        while self._waiting:
            self._drop_oldest()
        if self._task is not None:
            self._task.cancel()

    async def _run(self) -> None:
        while self._waiting:
            try:
                await self._take_oldest()
            except Exception as error:  # as asyncio treats a plain function's
                context = {"message": "on_update raised", "exception": error}
                asyncio.get_running_loop().call_exception_handler(context)

    def _take_oldest(self) -> Awaitable[object]:
        call, size = self._waiting.popleft()
        self._bytes -= size
        return call

    def _drop_oldest(self) -> None:
        if inspect.iscoroutine(call := self._take_oldest()):
            call.close()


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
        settings: `Sender`'s other keywords, such as `policy`, `weights`, `max_rate` and `mtu`.
            Here `keep_alive` has no end by default.

    Returns:
        A context manager for the `Connection`.

    Raises:
        ValueError: The address cannot be read, or needs a key.
    """
    settings.setdefault("keep_alive", math.inf)
    connection = Connection(Sender(key=key, **settings))
    family, place = await resolved(address, key, no_key)
    if place[1] == 0:
        raise ValueError(f"cannot send to port 0; give the listener's, as in {DEFAULT_ADDRESS}")
    transport = Transport(connection, family, sending_from(family, place), peer=place)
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
    on_update: OnUpdate | None = None,
    max_senders: int = MOST_PEERS,
) -> AsyncIterator[Listener]:
    """Receive updates over UDP: `async with listen() as updates: async for update in updates:`.

    Args:
        address: HOST:PORT. With port 0 the system chooses one.
        key: At least 16 secret bytes, which the senders have too.
        no_key: Allow another host than 127.0.0.1 with no key.
        on_update: Call this with every update as it arrives, in place of `async for`. The calls of
            an `async def` are awaited one by one, and before the block is left.
        max_senders: How many may send at once. Each can make it hold 48 MiB of partial updates.

    Returns:
        A context manager for the `Listener`.

    Raises:
        ValueError: The address cannot be read, or needs a key.
        OSError: It is in use, or is not this machine's.
    """
    listener = Listener(key, on_update, max_senders)
    family, place = await resolved(address, key, no_key)
    try:
        transport = Transport(listener, family, place)
    except OSError as error:
        raise OSError(f"cannot listen on {address} ({error.strerror}); choose another") from None
    try:
        yield listener
        transport.abort()
        await listener._calls.finish()
    finally:
        transport.abort()
        listener._calls.cancel()
