"""Writers of small synthetic recordings."""

import struct
from pathlib import Path

from mcap.writer import Writer


def write_mcap(path, numbers):
    """Two topics with a message each 100 ms, which are logged 20 and 50 ms later."""
    with Path(path).open("wb") as file:
        writer = Writer(file)
        writer.start()
        channels = {
            delay: writer.register_channel(topic, "cdr", 0)
            for topic, delay in (("/pose", 20), ("/camera", 50))
        }
        for n in numbers:
            sent = 1797847163 * 10**9 + n * 10**8
            for delay, channel in channels.items():
                writer.add_message(channel, sent + delay * 10**6, b"data", sent)
        writer.finish()


def write_pcap(name, packets, source, snapshot=1500):
    """UDP to port 7411 from 192.0.2.`source`. A packet is (microseconds, IP id, payload)."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snapshot, 101)
    for microseconds, number, payload in packets:
        ip = struct.pack(">BBHHHBBH", 0x45, 0, 28 + len(payload), number, 0, source, 17, source)
        udp = struct.pack(">4H", source, 7411, 8 + len(payload), source)
        packet = ip + bytes([192, 0, 2, source, 192, 0, 2, 9]) + udp + payload
        header = (*divmod(microseconds, 10**6), len(packet[:snapshot]), len(packet))
        content += struct.pack("<4I", *header) + packet[:snapshot]
    Path(name).write_bytes(content)


def write_bag(path, messages):
    """A message is (topic, published, logged), in seconds, and then its data if that matters."""
    with Path(path).open("wb") as file:
        writer = Writer(file)
        writer.start()
        topics = dict.fromkeys(message[0] for message in messages)
        channels = {topic: writer.register_channel(topic, "cdr", 0) for topic in topics}
        for topic, sent, logged, *data in messages:
            content = data[0] if data else b"data"
            writer.add_message(channels[topic], round(logged * 1e9), content, round(sent * 1e9))
        writer.finish()
