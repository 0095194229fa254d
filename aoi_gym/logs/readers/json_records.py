"""JSON Lines, and JSON that holds a list of records or of columns.

The forms of ffprobe, of `tshark -T ek` and of iperf3 are known.
"""

import dataclasses
import json
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from aoi_gym.logs.readers.sheet import HEAD, Row, Sheet
from aoi_gym.logs.readers.text import all_lines
from aoi_gym.support.errors import LimitError

_LARGEST_DOCUMENT = 2**28  # it is parsed whole
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # every digit
Records = Callable[[], Iterator[tuple[int, Any]]]


def open_json(path: Path, encoding: str) -> Sheet:
    def lines() -> Iterator[tuple[int, Any]]:
        for number, line in all_lines(path, encoding):
            if line.strip() and not line.lstrip().startswith(("#", "//")):
                yield number, _decoded(line, f"line {number}")

    try:
        is_lines = len(list(islice(lines(), 2))) == 2
    except ValueError as error:
        is_lines = not str(error).startswith(f"line {_first_line(path, encoding)} ")
    if is_lines:
        sheet = _sheet("JSON Lines", _without_wrapping(lines), "line", encoding)
        events = {
            str(record.get("event")): record.get("data")
            for _, record in islice(lines(), 3)
            if isinstance(record, dict)
        }
        return _with_iperfs_side(sheet, events.get("start"), events.get("interval"))
    if (size := path.stat().st_size) > _LARGEST_DOCUMENT:
        raise LimitError(
            f"it has {size:,} bytes, and the limit for JSON is {_LARGEST_DOCUMENT:,}; "
            "write JSON Lines, as jq -c '.packets[]' does"
        )
    document = _decoded("\n".join(line for _, line in all_lines(path, encoding)), "it")
    records = _records_in(document)
    sheet = _sheet("JSON", lambda: enumerate(records, 1), "record", encoding)
    if isinstance(document, dict) and isinstance(document.get("intervals"), list) and records:
        return _with_iperfs_side(sheet, document.get("start"), document["intervals"][:1])
    return sheet


def _with_iperfs_side(sheet: Sheet, start: Any, interval: Any) -> Sheet:
    """Over UDP nothing slows a sender, so only the receiver's intervals show the link."""
    if _flat(start).get("test_start.protocol") != "UDP":
        return sheet
    interval = interval[0] if isinstance(interval, list) and interval else interval
    total = interval.get("sum", {}) if isinstance(interval, dict) else {}
    # Older versions have no key for it, but only a receiver knows of jitter.
    is_sender = total.get("sender", "packets" in total and "jitter_ms" not in total)
    return dataclasses.replace(sheet, rates_are_offered=is_sender is True)


def _without_wrapping(lines: Records) -> Records:
    first = next(lines())[1]
    keys = list(first) if isinstance(first, dict) else []
    if keys == ["index"] or keys == ["timestamp", "layers"]:
        return lambda: ((n, _tshark_fields(record)) for n, record in lines() if "layers" in record)
    if keys == ["event", "data"]:  # iperf3 --json-stream
        return lambda: (
            (number, total)
            for number, record in lines()
            if record.get("event") == "interval"
            for total in _iperf_totals([record["data"]])
        )
    return lines


def _tshark_fields(packet: dict[str, Any]) -> dict[str, Any]:
    """With one time and one size. Without -e, each layer has its fields under its own name."""
    fields: dict[str, Any] = {}
    for layer, value in packet["layers"].items():
        inner = value if isinstance(value, dict) else {layer: value}
        fields |= {name.removeprefix(f"{layer}_"): field for name, field in inner.items()}
    if "frame_len" in fields:
        fields.pop("frame_cap_len", None)
    times = [name for name in fields if name.startswith("frame_time")]
    if not times:
        return {"time (ms)": packet.get("timestamp"), **fields}
    unused = set(times) - {"frame_time_epoch"} if "frame_time_epoch" in times else set()
    return {name: value for name, value in fields.items() if name not in unused}


def _iperf_totals(intervals: list[Any]) -> list[dict[str, Any]]:
    """Over all streams, and without the warm-up that its -O option omits."""
    totals = (interval.get("sum", {}) for interval in intervals)
    names = ("start", "end", "bytes", "bits_per_second")
    return [
        {name: total.get(name) for name in names} for total in totals if not total.get("omitted")
    ]


def _first_line(path: Path, encoding: str) -> int:
    return next(number for number, line in all_lines(path, encoding) if line.strip())


def _decoded(text: str, what: str) -> Any:
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{what} is not valid JSON ({error}); correct that") from None


def _records_in(document: Any) -> list[Any]:
    if isinstance(document, list):
        return document
    if {"start", "intervals", "end"} <= document.keys():
        return _iperf_totals(document["intervals"])
    lists = {key: listed for key, listed in document.items() if isinstance(listed, list) and listed}
    tables = {key: listed for key, listed in lists.items() if isinstance(listed[0], dict | list)}
    if len(known := tables.keys() & {"packets", "frames"} or tables.keys()) == 1:
        return tables[next(iter(known))]
    if lists and not tables and len(set(map(len, lists.values()))) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    raise ValueError(
        f"cannot tell which of its keys {list(document)[:8]} lists the updates; "
        "take that one out, as jq '.packets' does"
    )


def _sheet(kind: str, records: Records, unit: str, encoding: str) -> Sheet:
    head = [_flat(record) for _, record in islice(records(), HEAD)]
    keys = list(dict.fromkeys(key for record in head for key in record))

    def rows() -> Iterator[Row]:
        for number, record in records():
            cells = _flat(record)
            yield number, [cells.get(key, "") for key in keys]

    names = [] if all(key.isdecimal() for key in keys) else keys
    return Sheet(format=kind, names=names, width=len(keys), rows=rows, unit=unit, encoding=encoding)


def _flat(value: Any, name: str = "", depth: int = 0) -> dict[str, str]:
    """Nested keys are joined with dots."""
    if isinstance(value, list) and (not name or len(value) == 1):
        value = value[0] if name else {str(index): item for index, item in enumerate(value)}
    if not isinstance(value, dict) or depth > 8:
        return {
            name or "0": value.strip() if isinstance(value, str) else "" if value is None else "?"
        }
    cells: dict[str, str] = {}
    for key, item in value.items():
        cells |= _flat(item, f"{name}.{key.strip()}" if name else key.strip(), depth + 1)
    return cells
