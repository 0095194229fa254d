"""pcap and pcapng, with dpkt's headers and protocols.

Its own readers give times as floats and no length on the wire, so this walks the records itself.
"""

import struct
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import dpkt
from dpkt import pcap, pcapng

from aoi_gym.logs.readers.contents import CONTENT_COLUMNS, content_cells
from aoi_gym.logs.readers.packets import FLOW_COLUMNS, Flow, FlowFinder, where_seen
from aoi_gym.logs.readers.sheet import Row, Sheet, seconds_text
from aoi_gym.logs.readers.unpacking import warn_of_a_cut

_PLACES = ["interface", "direction"]
_NAMES = ["time (s)", "length (bytes)", *FLOW_COLUMNS, *_PLACES]
_PORTS = slice(_NAMES.index("source_port"), _NAMES.index("destination_port") + 1)
_LONGEST_RECORD = 2**24
_FRAGMENT_PATIENCE = 1000  # packets for which a fragment waits for its datagram's first

# The time, the length on the wire, the link type, the interface, and what was captured.
Packet = tuple[str, int, int, int, bytes]


class _Cut(Exception):
    pass


def open_pcap(path: Path, kind: str, content_bytes: int | None = None) -> Sheet:
    names = _NAMES if content_bytes is None else _NAMES + CONTENT_COLUMNS

    def rows() -> Iterator[Row]:
        finder, fragments, problems = FlowFinder(), _Fragments(), Counter[str]()
        number = 0
        with path.open("rb") as file:
            try:
                packets = _classic(file) if kind == "pcap" else _blocks(file)
                for number, (time, length, link, interface, data) in enumerate(packets, 1):
                    flow = finder.flow_of(link, data)
                    size = length - flow.capture_bytes if flow.can_bytes is None else flow.can_bytes
                    cells = [time, str(size), *flow.cells, *where_seen(link, data, interface)]
                    if content_bytes is not None:
                        cells += content_cells(flow, data, content_bytes)
                    if flow.problem:
                        problems[flow.problem] += 1
                    if flow.fragment_id or fragments.delayed:
                        yield from fragments.add((number, cells), flow, data)
                    else:
                        yield number, cells
            except _Cut:
                warn_of_a_cut(f"packet {number + 1}")
            except (dpkt.Error, struct.error, IndexError, ValueError) as error:
                raise ValueError(
                    f"the {kind} is damaged at packet {number + 1} ({error!r}); try pcapfix on it"
                ) from None

        yield from fragments.release_all()
        problems["they are fragments whose first part is missing"] = fragments.orphans
        for problem, count in (+problems).items():
            warnings.warn(
                f"{count:,} packets cannot be split into flows, and --where may miss them: "
                + problem,
                stacklevel=1,
            )

    return Sheet(
        format=kind,
        names=names,
        width=len(names),
        rows=rows,
        unit="packet",
        flow_names=FLOW_COLUMNS,
        place_names=_PLACES,
    )


class _Fragments:
    """Gives each fragment the ports of its datagram's first, which may come after it."""

    def __init__(self) -> None:
        self.delayed: deque[tuple[Row, tuple[Any, ...] | None]] = deque()
        self.orphans = 0
        self._firsts: dict[tuple[Any, ...], Row] = {}

    def add(self, row: Row, flow: Flow, data: bytes) -> Iterator[Row]:
        """Yields the rows that are ready, in their order."""
        datagram = (*flow.cells[:3], data[flow.fragment_id]) if flow.fragment_id else None
        if datagram and not flow.is_later_fragment:
            self._firsts[datagram] = row
        self.delayed.append((row, datagram if flow.is_later_fragment else None))
        while self.delayed and (self._fill_oldest() or len(self.delayed) > _FRAGMENT_PATIENCE):
            yield self._release()

    def release_all(self) -> Iterator[Row]:
        while self.delayed:
            yield self._release()

    def _release(self) -> Row:
        if not self._fill_oldest():
            self.orphans += 1
        return self.delayed.popleft()[0]

    def _fill_oldest(self) -> bool:
        (number, cells), datagram = self.delayed[0]
        if datagram is None:
            return True
        first = self._firsts.get(datagram)
        if first is None or number - first[0] > 10 * _FRAGMENT_PATIENCE:  # ids are used again
            return False
        cells[_PORTS] = first[1][_PORTS]
        return True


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
        time = seconds_text(seconds * 10**places + part, places)
        yield time, length, link, 0, _read(file, captured)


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
            yield seconds_text(ticks, places), wire, link, interface, block[28 : 28 + captured]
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
