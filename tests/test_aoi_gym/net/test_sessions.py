"""Restarts, keys and hostile packets, with no sockets."""

import random
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.rough_network import RoughNetwork

from aoi_gym.net import Receiver, Sender, assembly, peers, wire

KEY = b"sixteen or more bytes"
SEAL = wire.Seal(None)


def stream(network, seconds, size=2000):
    for _ in range(round(30 * seconds)):
        network.offer(random.Random(network.now).randbytes(size))
        network.run(1 / 30)


def recorded(key):
    network = RoughNetwork(Sender(key=key), Receiver(key=key))
    stream(network, 1)
    return network


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("receiver", [lambda key: Receiver(key=key), peers.Peers])
@pytest.mark.parametrize("end", ["sender", "receiver"])
def test_either_end_may_restart(key, receiver, end):
    network = RoughNetwork(Sender(key=key), receiver(key), jitter=0.02)
    stream(network, 1, size=5000)
    setattr(network, end, Sender(key=key) if end == "sender" else receiver(key))
    stream(network, 1, size=5000)
    births = [update.born for update in network.updates]
    assert births == sorted(set(births))
    assert min(update.received for update in network.updates if update.born > 1) < 1.3


def test_a_restarted_sender_may_have_an_earlier_clock():
    network = recorded(None)
    network.run(1)
    network.sender, network.now = Sender(), 0.0
    network.offer(b"anew")
    network.run(1)
    assert network.updates[-1].data == b"anew"


def test_a_receiver_that_restarts_within_the_last_update_still_gets_it():
    network = RoughNetwork(Sender(window=2000), Receiver())
    network.offer(bytes(range(200)) * 100)
    network.run(0.1)
    network.receiver = Receiver()
    network.run(5)
    assert [update.data for update in network.updates] == [bytes(range(200)) * 100]


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize("receiver", [lambda: Receiver(key=KEY), lambda: peers.Peers(KEY)])
def test_replayed_and_forged_messages_change_nothing(restarted, receiver):
    def run(attacked):
        network = RoughNetwork(Sender(key=KEY), receiver())
        stream(network, 1)
        network.run(1)
        old = [packet for _, packet in network.packets], list(network.replies)
        if restarted:
            network.receiver = receiver()
        for _ in range(3):
            for packet in [*old[0], *forged] if attacked else []:
                update, reply = network.receiver.receive(packet, network.now)
                assert update is None
                if reply is not None:
                    network.sender.receive(reply, network.now)
            for reply in old[1] if attacked else []:
                network.sender.receive(reply, network.now)
            stream(network, 0.5)
        return network.updates, [(time, len(packet)) for time, packet in network.packets]

    forged = [
        packet for key in (None, b"another secret, as long") for _, packet in recorded(key).packets
    ]
    assert run(attacked=True) == run(attacked=False)


def mutated(message, rng):
    changed = bytearray(message)
    for _ in range(rng.randint(1, 3)):
        changed[rng.randrange(min(len(changed), rng.choice([32, 2000])))] ^= rng.randint(1, 255)
    return bytes(changed[: rng.choice([len(changed), rng.randrange(len(changed))])])


@given(st.integers(0, 10**6), st.sampled_from([None, KEY]), st.lists(st.binary(max_size=80)))
def test_damaged_and_random_messages_yield_nothing(seed, key, noise):
    network, rng = recorded(key), random.Random(seed)
    genuine = [*(packet for _, packet in network.packets), *network.replies]
    receiver = Receiver(key=key)
    for message in {*noise, *(mutated(message, rng) for message in genuine)} - set(genuine):
        assert receiver.receive(message, 1.0) == (None, None)
        network.sender.receive(message, 1.0)
    stream(network, 0.2)
    assert network.updates[-1].born > 1.1


@given(st.integers(0, 10**6))
def test_mutated_messages_with_right_checksums_raise_nothing(seed):
    network, rng = RoughNetwork(Sender(), peers.Peers(None), seed), random.Random(seed)
    for _ in range(30):
        stream(network, 1 / 30)
        for message in [network.packets[-1][1], *network.replies[-1:]] * 3:
            forged = SEAL.closed(mutated(message[:-4], rng))
            _, reply = network.receiver.receive(forged, network.now)
            network.sender.receive(forged, network.now)
            assert reply is None or len(reply) < len(forged)


def forged_part(name, number, topic, born, index=0):
    header = wire.PACKET.pack(
        wire.DATA, name, 0, number, born, 0, index, wire.MOST_PARTS, len(topic)
    )
    return SEAL.closed(header + topic + bytes(1200))


def held_bytes(make_packets, receiver):
    tracemalloc.start()
    for packet in make_packets:
        receiver.receive(packet, 0.0)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return held


@pytest.mark.parametrize(
    "packet",
    [
        lambda n: forged_part(1, n, b"", born=n),
        lambda n: forged_part(1, n, b"", born=1, index=n),
        lambda n: forged_part(1, n, str(n).encode(), born=1),
        lambda n: forged_part(n, 0, b"", born=1),
    ],
    ids=["updates", "parts", "topics", "senders"],
)
def test_memory_is_bounded(packet, monkeypatch):
    monkeypatch.setattr(assembly, "MOST_PARTIAL_BYTES", 500_000)
    assert held_bytes(map(packet, range(3000)), peers.Peers(None)) < 1_000_000  # of 3.7 MB sent
