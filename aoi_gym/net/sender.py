"""The sending end: updates and acknowledgements in, packets out."""

import math
import secrets
from collections.abc import Callable, Mapping
from typing import Any

from aoi_gym.net import rules, wire
from aoi_gym.net.asking import PathPolicy
from aoi_gym.net.estimate import PathEstimate
from aoi_gym.net.flight import Flight, Sent
from aoi_gym.net.topic import Topic
from aoi_gym.net.transfer import Transfer
from aoi_gym.net.wire import PACKET, REPLY, Seal
from aoi_gym.policies.asker import require_policy
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of, real_number, whole_number
from aoi_gym.support.errors import LimitError

NAMED_RULES: dict[str, Callable[[], rules.Rule]] = {
    "socket": rules.Socket,
    "one_in_flight": rules.OneInFlight,
    "auto": rules.Auto,
}
_LEAST_AGE = 1e-6  # so that weights and sizes rank new topics too


class Sender:
    """Keeps the latest update of each topic, and just enough in flight.

    It does no input, output or timing. Call `poll` after each `offer` and `receive`, and at
    `wake_at`, and carry the packets to a `Receiver`. All times are seconds on one steady clock.

    Args:
        window: Send while fewer bytes than this are unacknowledged, in place of measuring the path.
        policy: "auto", "one_in_flight" or "socket"; or a model trained on `AoIPath-v0`; or a
            function from that environment's observation to its action.
        weights: Of topics, by name. The default is 1, and a greater one is kept fresher.
        key: At least 16 secret bytes, shared with the receiver, to authenticate every message.
        overhead: The bytes that each packet takes on the path, beside its data and topic.

    Raises:
        ValueError: An argument is out of range, or both `window` and `policy` are given.
    """

    def __init__(
        self,
        *,
        window: int | None = None,
        policy: Any = None,
        weights: Mapping[str, float] | None = None,
        key: bytes | None = None,
        overhead: int = wire.OVERHEAD_BYTES,
    ) -> None:
        self._rule = _rule_for(window, policy)
        self._weights = {name: _weight(name, value) for name, value in (weights or {}).items()}
        self._seal = Seal(key)
        self._overhead = whole_number("overhead", overhead, least=0) + self._seal.extra_bytes
        self._name, self._token = secrets.randbits(32), secrets.randbits(32)
        self._next_number = 0
        self._topics: dict[str, Topic] = {}
        self._active: dict[Topic, None] = {}  # those that may have something to send, in order
        self._path = PathEstimate()
        self._flight = Flight(self._path)
        self._ask_at = math.inf

    @property
    def wake_at(self) -> float | None:
        """When to call `poll` if nothing happens before; None if there is no need."""
        if self._ask_at < self._flight.no_probe_before < math.inf:
            return self._ask_at
        time = min(self._ask_at, self._flight.probe_at())
        return None if time == math.inf else time

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing left to send, or to hear of."""
        return not self._flight.bytes and not any(t.next_transfer(self._path) for t in self._active)

    @property
    def round_trip(self) -> float | None:
        """The least round trip in seconds; None until a packet is acknowledged."""
        return self._path.round_trip if self._path.is_measured else None

    def offer(self, data: bytes, now: float, topic: str | None = None) -> None:
        """Hand over an update. It replaces any of its topic that is still waiting.

        Args:
            data: Its bytes, at most 16 MiB.
            now: The time, which the receiver gets as `born`.
            topic: Updates of different topics do not replace each other.

        Raises:
            LimitError: The update or the topic's name is too long, or there are over 256 topics.
            TypeError: `data` is not bytes.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"an update must be bytes, got a {type(data).__name__}; encode it")
        if (size := memoryview(data).nbytes) > wire.MOST_UPDATE_BYTES:
            raise LimitError(
                f"an update may have {wire.MOST_UPDATE_BYTES:,} bytes, got {size:,}; "
                "compress it, or split it into topics"
            )
        if not math.isfinite(now):
            raise ValueError(f"now must be a finite time in seconds, got {now}")
        name = "" if topic is None else topic
        state = self._topics.get(name) or self._new_topic(name, now)
        state.offer(bytes(data), float(now))
        self._active[state] = None

    def poll(self, now: float) -> list[bytes]:
        """Decide what to send.

        Args:
            now: The time.

        Returns:
            The packets to put on the network, in order.
        """
        self._ask_at = math.inf
        packets = self.probes(now)
        while self._active and (more := self.decide(now)):
            packets += more
        return packets

    def receive(self, reply: bytes | None, now: float) -> None:
        """Take what `Receiver.receive` replied. Anything else is ignored.

        Args:
            reply: From the network.
            now: The time.
        """
        body = self._seal.opened(reply or b"")
        if len(body) != REPLY.size:
            return
        kind, name, token, number, detail, is_whole = REPLY.unpack(body)
        if name != self._name or token != self._token or number >= self._next_number:
            return
        if kind == wire.ACKNOWLEDGEMENT:
            for topic in self._flight.acknowledge(number, detail, is_whole, now):
                if topic.damaged:
                    self._active[topic] = None
        elif kind == wire.CHALLENGE and number > self._flight.highest_heard and detail < 2**32:
            self._begin_session(detail)

    # `poll` in steps, for the environment, which must return between decisions.

    def probes(self, now: float) -> list[bytes]:
        """After a silence, one packet whose acknowledgement will show what was lost.

        While loss could explain the silence it carries data. After that it is only a ping.
        """
        flight = self._flight
        if now < flight.no_probe_before or now < flight.probe_at():
            return []
        flight.probes += 1
        if flight.probes <= self._path.likely_losses_in_a_row:
            last = flight.packets[-1]
            if self._most_urgent(now) is None and last.topic and last.transfer:
                last.topic.note_loss(last.transfer, last.part)
                self._active[last.topic] = None
            if urgent := self._most_urgent(now):
                return [self._packet(*urgent, now)]
        return [self._ping(now)]

    def observation(self, now: float) -> Array | None:
        """What a policy would see; None if there is nothing to send."""
        if (urgent := self._most_urgent(now)) is None:
            self._ask_at = math.inf
            return None
        return rules.observation(urgent[0], self._flight, self._path, now)

    def decide(self, now: float) -> list[bytes]:
        """Ask the rule once. No packets means to wait."""
        self._ask_at = math.inf
        if (urgent := self._most_urgent(now)) is None:
            return []
        topic, transfer = urgent
        action = self._rule.choose(topic, self._flight, self._path, now)
        if action == rules.WAIT:
            self._ask_at = self._rule.ask_again_at
            return []
        if action == rules.START_NEWEST:
            transfer = topic.start_newest() or transfer
        if self._path.needs_empty_path and self._rule.measures and not self._flight.bytes:
            self._path.note_ping_on_empty_path()
            return [self._ping(now), self._packet(topic, transfer, now)]
        return [self._packet(topic, transfer, now)]

    def _most_urgent(self, now: float) -> tuple[Topic, Transfer] | None:
        """The topic with the most weighted age for each byte that it still has to send."""
        best, most = None, -math.inf
        for topic in list(self._active):
            if (transfer := topic.next_transfer(self._path)) is None:
                del self._active[topic]
                continue
            age = max(now - topic.sent_born, _LEAST_AGE)
            urgency = topic.weight * age / (transfer.unsent_bytes + 1)
            if urgency > most:
                best, most = (topic, transfer), urgency
        return best

    def _packet(self, topic: Topic, transfer: Transfer, now: float) -> bytes:
        index, part = topic.take_part(transfer)
        number = self._next_number
        header = PACKET.pack(
            wire.DATA,
            self._name,
            self._token,
            number,
            *transfer.version,
            index,
            transfer.count,
            len(topic.name),
        )
        self._note_sent(Sent(number, now, len(part) + topic.overhead, topic, transfer, index))
        return self._seal.closed(header + topic.name + part)

    def _ping(self, now: float) -> bytes:
        number = self._next_number
        header = PACKET.pack(wire.PING, self._name, self._token, number, 0.0, 0, 0, 0, 0)
        self._note_sent(Sent(number, now, self._overhead, None, None, 0))
        return self._seal.closed(header)

    def _note_sent(self, packet: Sent) -> None:
        if self._rule.repairs:
            self._flight.add(packet)
        self._next_number += 1
        if self._next_number == wire.PACKET_NUMBERS:
            self._begin_session(secrets.randbits(32))

    def _begin_session(self, token: int) -> None:
        self._token, self._next_number = token, 0
        self._flight = Flight(self._path)
        for topic in self._topics.values():
            topic.start_again()
            self._active[topic] = None

    def _new_topic(self, name: str, now: float) -> Topic:
        if not isinstance(name, str):
            raise TypeError(f"a topic must be text, got {name!r}")
        if len(name.encode()) > wire.MOST_TOPIC_BYTES:
            raise LimitError(
                f"a topic's name may have {wire.MOST_TOPIC_BYTES} bytes; shorten {name[:40]!r}..."
            )
        if len(self._topics) >= wire.MOST_TOPICS:
            raise LimitError(
                f"a sender may have {wire.MOST_TOPICS} topics, and {name!r} is one more; "
                "join some, or use a second sender"
            )
        self._topics[name] = Topic(name.encode(), self._weights.get(name, 1.0), self._overhead, now)
        return self._topics[name]


def _rule_for(window: int | None, policy: Any) -> rules.Rule:
    if window is not None and policy is not None:
        raise ValueError(f"window={window} leaves nothing for a policy to decide; give one of them")
    if window is not None:
        return rules.Window(whole_number("window", window))
    if policy is None or isinstance(policy, str):
        return NAMED_RULES[one_of("policy", policy or "auto", NAMED_RULES)]()
    require_policy(policy, "AoIPath-v0's observation")
    return rules.Learned(PathPolicy(policy) if hasattr(policy, "predict") else policy)


def _weight(topic: str, value: float) -> float:
    if not 0 < real_number(f"the weight of {topic!r}", value) < math.inf:
        raise ValueError(f"the weight of {topic!r} must be above 0, got {value}")
    return float(value)
