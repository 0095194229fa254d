"""pcap and pcapng, with dpkt's headers and protocols.

Its own readers give times as floats and no length on the wire, so this walks the records itself.
"""

import ipaddress
import struct
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import dpkt
from dpkt import pcap, pcapng

from aoi_gym.traces.readers.sheet import Row, Sheet, seconds_text
from aoi_gym.traces.readers.source import warn_of_a_cut

_FLOW = ["source", "destination", "protocol", "source_port", "destination_port"]
_NAMES = ["time (s)", "length (bytes)", *_FLOW]
_LONGEST_RECORD = 2**24
_PROTOCOLS = {1: "ICMP", 2: "IGMP", 6: "TCP", 17: "UDP", 58: "ICMPv6", 132: "SCTP"}
# By link type: where an IP header begins, and the parser of what comes before it.
_ETHERNET, _SLL, _SLL2 = (14, dpkt.ethernet.Ethernet), (16, dpkt.sll.SLL), (20, dpkt.sll2.SLL2)
_LINKS: dict[int, tuple[int, Any]] = {1: _ETHERNET, 113: _SLL, 276: _SLL2}
_LINKS |= dict.fromkeys((0, 108), (4, None))
_LINKS |= dict.fromkeys((12, 14, 101, 228, 229), (0, None))

Packet = tuple[str, int, int, bytes]  # time, length on the wire, link type, what was captured


class _Cut(Exception):
    pass


def open_pcap(path: Path, kind: str) -> Sheet:
    def rows() -> Iterator[Row]:
        flows: dict[tuple[int, bytes], list[str]] = {}
        number = 0
        with path.open("rb") as file:
            try:
                packets = _classic(file) if kind == "pcap" else _blocks(file)
                for number, (time, length, link, data) in enumerate(packets, 1):
                    key = (link, _flow_bytes(link, data))
                    if (flow := flows.get(key)) is None:
                        flow = _flow(link, data)
                        if len(flows) < 100_000:
                            flows[key] = flow
                    yield number, [time, str(length), *flow]
            except _Cut:
                warn_of_a_cut(f"packet {number + 1}")
            except (dpkt.Error, struct.error, IndexError, ValueError) as error:
                raise ValueError(
                    f"the {kind} is damaged at packet {number + 1} ({error!r}); try pcapfix on it"
                ) from None

    return Sheet(kind, _NAMES, len(_NAMES), rows, "packet")


def _read(file: IO[bytes], count: int, may_end: bool = False) -> bytes:
    if not 0 <= count <= _LONGEST_RECORD:
        raise ValueError(f"a record of {count} bytes")
    if len(data := file.read(count)) < count and (data or not may_end):
        raise _Cut
    return data


def _classic(file: IO[bytes]) -> Iterator[Packet]:
    start = _read(file, pcap.FileHdr.__hdr_len__)
    little = start[0] != 0xA1
    header = (pcap.LEFileHdr if little else pcap.FileHdr)(start)
    record = struct.Struct((pcap.LEPktHdr if little else pcap.PktHdr).__hdr_fmt__)
    places, link = 9 if header.magic == pcap.TCPDUMP_MAGIC_NANO else 6, header.linktype & 0xFFFF
    while fields := _read(file, record.size, may_end=True):
        seconds, part, captured, length = record.unpack(fields)
        if part > 10**places or captured > max(header.snaplen, 2**18):
            raise ValueError(f"an impossible record header, {fields.hex()}")
        yield seconds_text(seconds * 10**places + part, places), length, link, _read(file, captured)


def _blocks(file: IO[bytes]) -> Iterator[Packet]:
    order, suffix = "<", "LE"
    interfaces: list[tuple[int, int, Fraction, int]] = []
    while start := _read(file, 12, may_end=True):
        if start[:4] == b"\x0a\x0d\x0d\x0a":
            (order, suffix), interfaces = ("<", "LE") if start[8] == 0x4D else (">", ""), []
        kind, length = struct.unpack_from(order + "II", start)
        block = start + _read(file, length - 12)
        if block[-4:] != start[4:8]:
            raise ValueError("a block whose two lengths differ")
        if kind == pcapng.PCAPNG_BT_IDB:
            description = getattr(pcapng, "InterfaceDescriptionBlock" + suffix)(block)
            interfaces.append(_interface(description, order))
        elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
            layout = "5I" if kind == pcapng.PCAPNG_BT_EPB else "H2x4I"
            interface, high, low, captured, wire = struct.unpack_from(order + layout, block, 8)
            link, places, tick, offset = interfaces[interface]
            ticks = (high << 32 | low) * tick.numerator // tick.denominator + offset * 10**places
            yield seconds_text(ticks, places), wire, link, block[28 : 28 + captured]
        elif kind == pcapng.PCAPNG_BT_SPB:
            raise ValueError("a packet with no time")


def _interface(description: Any, order: str) -> tuple[int, int, Fraction, int]:
    """Its link type, decimal places, its tick in the last of those, and its offset in seconds."""
    options = {option.code: option.data for option in description.opts}
    resolution = options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\x06")[0]
    (offset,) = struct.unpack(order + "q", options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, bytes(8)))
    places = min(resolution & 0x7F, 30)
    tick = Fraction(10**places, (2 if resolution & 0x80 else 10) ** (resolution & 0x7F))
    return description.linktype, places, tick, offset


def _flow_bytes(link: int, data: bytes) -> bytes:
    """All that `_flow` depends on. Parsing each packet in full would be ten times as slow."""
    if link not in _LINKS:
        return b""
    start = _LINKS[link][0]
    packet, kind = data[start:], data[:2] if link == 276 else data[max(start - 2, 0) : start]
    tagged = _LINKS[link][1] and kind not in (b"\x08\x00", b"\x86\xdd")
    if packet[:1] == b"\x45" and not tagged:
        return packet[6:8] + packet[9:10] + packet[12:24] + bytes([len(packet) >= 40])
    if packet[6:7] in (b"\x06", b"\x11") and packet[0] >> 4 == 6 and not tagged:
        return packet[6:7] + packet[8:44]
    return data[:128]


def _flow(link: int, data: bytes) -> list[str]:
    if link not in _LINKS:
        return [""] * 5
    start, parser = _LINKS[link]
    try:
        version = dpkt.ip6.IP6 if data[start:] >= b"\x60" else dpkt.ip.IP
        packet = parser(data).data if parser else version(data[start:])
    except Exception:  # dpkt raises many kinds on odd packets, which still count as traffic
        return [""] * 5
    if not isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
        return ["", "", "" if isinstance(packet, bytes) else type(packet).__name__, "", ""]
    protocol, inner, ports = getattr(packet, "p", 0), packet.data, ["", ""]
    if hasattr(inner, "sport"):
        ports = [str(inner.sport), str(inner.dport)]
    elif protocol in (6, 17) and len(inner) >= 4 and not getattr(packet, "offset", 0):
        ports = [str(port) for port in struct.unpack_from(">HH", bytes(inner))]  # a short snapshot
    addresses = (str(ipaddress.ip_address(address)) for address in (packet.src, packet.dst))
    return [*addresses, _PROTOCOLS.get(protocol, str(protocol)), *ports]
