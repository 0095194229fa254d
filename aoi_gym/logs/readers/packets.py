"""Which flow a captured packet belongs to, and how many of its bytes crossed the link."""

import ipaddress
import struct
from typing import Any, NamedTuple

import dpkt

FLOW_COLUMNS = ["source", "destination", "protocol", "source_port", "destination_port", "id"]
_PROTOCOLS = {1: "ICMP", 2: "IGMP", 6: "TCP", 17: "UDP", 58: "ICMPv6", 132: "SCTP"}
_TUNNELS = {4: "IP in IP", 41: "IP in IP", 47: "GRE", 50: "ESP"}
_ETHERNET, _WIFI, _SLL, _RADIOTAP, _PPI, _SOCKETCAN, _SLL2 = 1, 105, 113, 127, 192, 227, 276
# By link type: where an IP header begins, and the parser of what comes before it.
_IP_LINKS: dict[int, tuple[int, Any]] = {
    _ETHERNET: (14, dpkt.ethernet.Ethernet),
    _SLL: (16, dpkt.sll.SLL),
    _SLL2: (20, dpkt.sll2.SLL2),
    **dict.fromkeys((0, 108), (4, None)),
    **dict.fromkeys((12, 14, 101, 228, 229), (0, None)),
}
_IP_TYPES, _CAN_TYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x00\x0c", b"\x00\x0d")
_OUTGOING = 4
_SNAP, _ENCRYPTED = b"\xaa\xaa\x03\x00\x00\x00", 0x40  # of 802.11
_MOST_REMEMBERED = 100_000


class Flow(NamedTuple):
    """What a packet's headers say.

    Attributes:
        cells: Those of `FLOW_COLUMNS`.
        capture_bytes: The length of a header that only the capture has.
        can_bytes: A CAN frame's data, which is then its size.
        fragment_id: For a fragment, the place of the number that its datagram's parts share.
        is_later_fragment: Only a datagram's first fragment has its ports.
        problem: Why it cannot be told from other flows, if so.
        ip_at: Where its IP header begins, if it has one.
    """

    cells: list[str]
    capture_bytes: int = 0
    can_bytes: int | None = None
    fragment_id: slice | None = None
    is_later_fragment: bool = False
    problem: str = ""
    ip_at: int | None = None


class FlowFinder:
    """It remembers headers, since parsing each packet in full would be ten times as slow."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, bytes], Flow] = {}

    def flow_of(self, link: int, data: bytes) -> Flow:
        key = (link, _telling_bytes(link, data))
        if (flow := self._known.get(key)) is None:
            try:
                flow = _parsed(link, data)
            except Exception:  # dpkt raises many kinds on odd packets, which still count as traffic
                flow = Flow(_cells(), problem="their headers cannot be read")
            if len(self._known) < _MOST_REMEMBERED:
                self._known[key] = flow
        return flow


def where_seen(link: int, data: bytes, interface: int) -> tuple[str, str]:
    """The interface and the direction. A capture on Linux's "any" has its own for each packet."""
    if link == _SLL2 and len(data) > 10:
        return str(int.from_bytes(data[4:8])), "out" if data[10] == _OUTGOING else "in"
    if link == _SLL and len(data) > 1:
        return str(interface), "out" if data[1] == _OUTGOING else "in"
    return str(interface), ""


def _next_type(link: int, data: bytes) -> bytes:
    start = _IP_LINKS[link][0]
    return data[:2] if link == _SLL2 else data[max(start - 2, 0) : start]


def _telling_bytes(link: int, data: bytes) -> bytes:
    """All that `_parsed` depends on."""
    if link not in _IP_LINKS:
        return data[:5] if link == _SOCKETCAN else data[:256]
    start, parser = _IP_LINKS[link]
    if parser and _next_type(link, data) not in _IP_TYPES:
        return data[:128]
    packet = data[start:]
    if packet[:1] == b"\x45":
        has_ports = not int.from_bytes(packet[6:8]) & 0x1FFF
        addresses = packet[12 : 24 if has_ports else 20]
        return packet[6:8] + packet[9:10] + addresses + bytes([len(packet) >= 40])
    if packet[6:7] in (b"\x06", b"\x11") and packet[0] >> 4 == 6:
        return packet[6:7] + packet[8:44]
    return data[:128]


def _cells(source: str = "", destination: str = "", protocol: str = "") -> list[str]:
    return [source, destination, protocol, "", "", ""]


def _parsed(link: int, data: bytes) -> Flow:
    if link == _SOCKETCAN:
        return _can_flow(data, "big")
    if link == _WIFI:
        return _wifi_flow(data, 0)
    if link == _RADIOTAP or (link == _PPI and data[4] == _WIFI):
        return _wifi_flow(data, int.from_bytes(data[2:4], "little"))
    if link not in _IP_LINKS:
        problem = f"their link type {link} is not decoded, so their sizes may include its header"
        return Flow(_cells(), problem=problem)
    start, parser = _IP_LINKS[link]
    if parser is None:
        return _ip_flow(_ip_packet(data[start:]), data)
    if link != _ETHERNET and _next_type(link, data) in _CAN_TYPES:
        return _can_flow(data[start:], "little")
    frame = parser(data)
    if isinstance(frame.data, dpkt.ip.IP | dpkt.ip6.IP6):
        return _ip_flow(frame.data, data)
    protocol = type(frame.data).__name__
    if isinstance(frame.data, bytes):
        protocol = f"0x{_next_type(link, data).hex()}"
    if link == _ETHERNET:
        return Flow(_cells(frame.src.hex(":"), frame.dst.hex(":"), protocol))
    return Flow(_cells(frame.hdr[: frame.hlen].hex(":"), "", protocol))


def _ip_packet(data: bytes) -> Any:
    return dpkt.ip6.IP6(data) if data[0] >> 4 == 6 else dpkt.ip.IP(data)


def _ip_flow(packet: Any, data: bytes) -> Flow:
    protocol, addresses_at = getattr(packet, "p", 0), data.find(packet.src + packet.dst)
    fragment_id, is_later = None, False
    if isinstance(packet, dpkt.ip.IP):
        if packet.mf or packet.offset:
            fragment_id, is_later = slice(addresses_at - 8, addresses_at - 6), packet.offset > 0
    elif header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
        id_at = data.find(header.pack_hdr(), addresses_at + 32) + 4
        fragment_id, is_later, protocol = slice(id_at, id_at + 4), header.frag_off > 0, header.nxt

    source, destination = (str(ipaddress.ip_address(end)) for end in (packet.src, packet.dst))
    name = _PROTOCOLS.get(protocol, str(protocol))
    cells, inner, problem = _cells(source, destination, name), packet.data, ""
    if protocol in _TUNNELS:
        problem = f"they are in a tunnel ({_TUNNELS[protocol]})"
    elif is_later:
        pass
    elif hasattr(inner, "sport"):
        cells[3:5] = str(inner.sport), str(inner.dport)
    elif name in ("TCP", "UDP") and len(inner) >= 4:  # a short snapshot
        cells[3:5] = map(str, struct.unpack_from(">HH", bytes(inner)))
    elif name in ("TCP", "UDP"):
        problem = "the capture cut them before their ports"
    return Flow(
        cells,
        fragment_id=fragment_id,
        is_later_fragment=is_later,
        problem=problem,
        ip_at=addresses_at - (12 if isinstance(packet, dpkt.ip.IP) else 8),
    )


def _wifi_flow(data: bytes, start: int) -> Flow:
    """Its ends are the stations. The frame begins after the radio's header."""
    frame = data[start:]
    kind = ("802.11 management", "802.11 control", "802.11 data", "802.11")[frame[0] >> 2 & 3]
    # Acknowledgements name no sender; their last four bytes are a checksum.
    sender = frame[10:16].hex(":") if len(frame) >= 16 else ""
    cells, problem = _cells(sender, frame[4:10].hex(":"), kind), ""
    snap = frame.find(_SNAP, 24, 48)
    if kind == "802.11 data" and frame[1] & _ENCRYPTED:
        problem = "they are encrypted, so only their stations are known"
    elif kind == "802.11 data" and snap > 0 and frame[snap + 6 : snap + 8] in _IP_TYPES:
        flow = _ip_flow(_ip_packet(frame[snap + 8 :]), data)
        return flow._replace(cells=cells[:2] + flow.cells[2:], capture_bytes=start)
    return Flow(cells, capture_bytes=start, problem=problem)


def _can_flow(frame: bytes, order: Any) -> Flow:
    word = int.from_bytes(frame[:4], order)
    is_extended, is_request = word >> 31, word >> 30 & 1
    cells = _cells(protocol="CAN")
    cells[-1] = can_id(word & 0x1FFFFFFF, bool(is_extended))
    return Flow(cells, can_bytes=0 if is_request else frame[4])


def can_id(number: int, is_extended: bool) -> str:
    """As candump writes it."""
    return f"{number:08X}" if is_extended else f"{number:03X}"
