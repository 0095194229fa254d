"""A path: a queue out of the sender's reach, a delay each way, and loss."""

import math
import random
from collections import deque
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.logs.readers.units import Quantity, parse_duration, parse_rate, parse_size
from aoi_gym.net.wire import OVERHEAD_BYTES, PART_BYTES
from aoi_gym.paths.bottleneck import ListedInstants, bottleneck_of
from aoi_gym.support.checks import probability
from aoi_gym.support.plain_data import from_plain, to_plain
from aoi_gym.traces.capacity import Capacity, Deliveries, Rates


class NetworkPath:
    """The way from a sender to its receiver, and back.

    Args:
        rate: At which the queue drains, such as "2Mbit/s"; or what `traces.read_capacity` gave.
        delay: Each way, such as "20ms". A number is in seconds.
        queue: Its limit, such as "30kB". A packet that does not fit is dropped. None is unlimited.
        packet_loss: The chance to lose a packet once it has left the queue, or an acknowledgement.
        overhead: What each packet carries beside its data, such as "60B".

    Attributes:
        rate: In bits a second, unless it varies.
        delay: In seconds.
        queue_bytes, overhead_bytes: Those sizes.

    Raises:
        ValueError: A value cannot be read, or would let no packet through.
    """

    def __init__(
        self,
        rate: Quantity | Capacity,
        delay: Quantity,
        *,
        queue: str | None = None,
        packet_loss: float = 0.0,
        overhead: str = f"{OVERHEAD_BYTES}B",
    ) -> None:
        self.rate = rate if isinstance(rate, Capacity) else parse_rate("rate", rate)
        self.delay = float(parse_duration("delay", delay, may_be_zero=True))
        self.overhead_bytes = math.ceil(_bytes_in("overhead", overhead))
        self.queue_bytes = None if queue is None else math.floor(_bytes_in("queue", queue))
        self.packet_loss = probability("packet_loss", packet_loss)
        if self.packet_loss == 1:
            raise ValueError("a packet loss of 1 lets nothing through; give a share such as 0.05")
        full = PART_BYTES + self.overhead_bytes
        if self.queue_bytes is not None and self.queue_bytes < full:
            raise ValueError(f"the queue must hold a packet of {full:,} bytes, got {queue}")

    @property
    def mean_rate(self) -> float:
        """In bits a second."""
        return float(self.rate.mean_rate if isinstance(self.rate, Capacity) else self.rate)

    def stored_in_spec(self) -> dict[str, Any]:
        """What `env.spec.to_json()` writes for it, and `from_spec` reads."""
        rate = to_plain(self.rate) if isinstance(self.rate, Capacity) else str(self.rate)
        return vars(self) | {"rate": rate}

    @classmethod
    def from_spec(cls, data: Mapping[str, Any]) -> "NetworkPath":
        """The path that `stored_in_spec` wrote."""
        rate: Any = data["rate"]
        if isinstance(rate, Mapping):
            rate = from_plain(Deliveries if "milliseconds" in rate else Rates, rate)
        return cls(
            Fraction(rate) if isinstance(rate, str) else rate,
            data["delay"],
            queue=data["queue_bytes"] and f"{data['queue_bytes']}B",
            packet_loss=data["packet_loss"],
            overhead=f"{data['overhead_bytes']}B",
        )

    def __repr__(self) -> str:
        rate = f"{self.mean_rate / 1000:.6g}kbit/s"
        varies = " on average" if isinstance(self.rate, Capacity) else ""
        return f"NetworkPath({rate}{varies}, delay {1000 * self.delay:.6g}ms)"


class Crossing:
    """One use of a path. A packet's fate is settled when it is sent, as no later one overtakes."""

    def __init__(self, path: NetworkPath, seed: int) -> None:
        self._path, self._bottleneck = path, bottleneck_of(path.rate)
        self._losses = random.Random(seed)
        self._queued: deque[tuple[float, int]] = deque()  # each packet's departure and size
        self._queued_bytes = 0

    def redraw(self, rng: np.random.Generator, now: float, with_capacity: bool) -> None:
        self._losses.seed(int(rng.integers(2**63)))
        if with_capacity and isinstance(self._bottleneck, ListedInstants):
            self._bottleneck.rotate(rng, now)

    def arrival(self, size: int, now: float) -> float:
        """When a packet of so many bytes reaches the receiver; infinite if it never does."""
        path = self._path
        if path.queue_bytes is None:
            departure = self._bottleneck.departure(size, now)
        else:
            while self._queued and self._queued[0][0] <= now:
                self._queued_bytes -= self._queued.popleft()[1]
            if self._queued and self._queued_bytes + size > path.queue_bytes:
                return math.inf
            departure = self._bottleneck.departure(size, now)
            self._queued.append((departure, size))
            self._queued_bytes += size
        return self.after_delay(departure)

    def after_delay(self, time: float) -> float:
        """When what sets off at `time` gets to the other end, with no queue."""
        path = self._path
        is_lost = path.packet_loss and self._losses.random() < path.packet_loss
        return math.inf if is_lost else time + path.delay


def _bytes_in(name: str, size: str) -> Fraction:
    if not isinstance(size, str):  # elsewhere a plain number is bits, which would surprise here
        raise TypeError(f'give {name} with its unit, such as "{size}B"')
    return parse_size(name, size, may_be_zero=True) / 8
