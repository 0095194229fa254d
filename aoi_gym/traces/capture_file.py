"""`read_capture`: the times and sizes in a user's file, exactly."""

import dataclasses
import decimal
import math
import warnings
from fractions import Fraction
from typing import Literal

import numpy as np

from aoi_gym.logs.readers import units
from aoi_gym.logs.readers.columns import find_column
from aoi_gym.logs.readers.flows import Where
from aoi_gym.logs.readers.formats import opened
from aoi_gym.logs.readers.merging import Runs
from aoi_gym.logs.readers.selection import Selection, is_one_comma_column, select
from aoi_gym.logs.readers.text import DELIMITERS, as_one_column
from aoi_gym.logs.readers.timing import TimeOptions, are_stamps, order_of, times_of
from aoi_gym.logs.readers.units import Quantity
from aoi_gym.logs.readers.values import Unit, decimal_mark_of, numbers_in, unit_of, whole_multiples
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of
from aoi_gym.support.files import PathLike
from aoi_gym.traces.capture import Capture

_CAN_FRAMING, _EXTENDED_CAN_FRAMING = 47, 67  # bits, with the space between frames and no stuffing


def read_capture(
    path: PathLike,
    *,
    time_column: int | str | None = None,
    size_column: int | str | None = None,
    time_unit: str | None = None,
    size_unit: str | None = None,
    size: Quantity | None = None,
    time_kind: Literal["times", "gaps", "next"] | None = None,
    delimiter: str | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    encoding: str | None = None,
    where: Where = None,
    start: Quantity | None = None,
    stop: Quantity | None = None,
    merge: Quantity | None = None,
    fps: Quantity | None = None,
    time_format: str | None = None,
    overhead: Quantity | None = None,
    by: int | str | None = None,
) -> Capture:
    """Read the updates in a table, pcap, pcapng, MCAP, JSON, xlsx or candump file.

    Args:
        path: The file, which may be gzipped, or "-" for standard input.
        time_column, size_column: A name, or a number from 1.
        time_unit, size_unit: Such as "ms" and "bit". Else the header's, else seconds and bytes.
        size: One size for all updates, such as "1200B", in place of a column.
        time_kind: "gaps" for the time since the row before, "next" for that until the next.
        delimiter, decimal_mark, encoding: Of a text table, where they are not found rightly.
        where: Keep only such rows: `{"source": "192.0.2.1"}` or `["source=192.0.2.1"]`.
        start, stop: Keep only this stretch, counted from the file's first row; `stop` is left out.
        merge: Sum rows that follow each other within this time, at the first one's time.
        fps: Frames a second, if the file has frame numbers or sizes alone.
        time_format: For `datetime.strptime`, if dates read two ways.
        overhead: Add this to each row's size, for framing that the file leaves out: "47bit".
        by: The column that gives each row's topic, for `aoi_gym.paths`.

    Returns:
        Exact times and sizes, with a description of how they were read.

    Raises:
        ValueError: The file is damaged or ambiguous. The message names the row or the option.
        LimitError: It has over 5,000,000 rows or 2 GiB, once unpacked.
    """
    if time_kind is not None:
        one_of("time_kind", time_kind, ("times", "gaps", "next"))
    if decimal_mark is not None:
        one_of("decimal mark", decimal_mark, (".", ","))
    if size is not None and (size_column, size_unit) != (None, None):
        raise ValueError(f"--size {size} leaves no use for --size-column or --size-unit; give one")
    if fps is not None and (time_unit or time_format):
        raise ValueError(f"--fps {fps} leaves no use for --time-unit or --time-format; give one")
    bits = None if size is None else units.parse_size("size", size)
    framing = None if overhead is None else units.parse_size("--overhead", overhead, True)
    timing = TimeOptions(
        time_unit, time_kind, time_format, None if fps is None else units.parse_count("--fps", fps)
    )
    window = [
        None if value is None else units.parse_duration(name, value, may_be_zero=name != "--stop")
        for name, value in (("--start", start), ("--stop", stop), ("--merge", merge))
    ]
    with opened(path, encoding, delimiter) as sheet, decimal.localcontext(prec=120):
        if (
            delimiter is None
            and fps is None
            and is_one_comma_column(sheet, size is None, decimal_mark)
        ):
            sheet = as_one_column(sheet)
        topic_column = find_column("--by", by, (), sheet.names, sheet.width)
        chosen = select(
            sheet=sheet,
            time_column=time_column,
            size_column=size_column,
            needs_sizes=size is None,
            by_frames=fps is not None,
            where=where,
            topic_column=topic_column,
        )
        topics = None if topic_column is None else np.array(chosen.others[topic_column], object)
        capture = _convert(chosen, timing, size_unit, bits, decimal_mark, topics)
    if framing is None and chosen.can_ids and size is None:
        _warn_of_can_framing(chosen.can_ids)
    return _cut(_with_framing(capture, framing) if framing else capture, *window)


def _warn_of_can_framing(ids: set[str]) -> None:
    bits = _EXTENDED_CAN_FRAMING if any(len(can_id) > 3 for can_id in ids) else _CAN_FRAMING
    warnings.warn(
        f"the sizes are the frames' data alone. On a CAN bus each takes at least {bits} bits more, "
        f"so its load is higher; give --overhead {bits}bit, or --overhead 0B for another link",
        stacklevel=1,
    )


def _with_framing(capture: Capture, bits: Fraction) -> Capture:
    ratio = bits / capture.amount_bits
    return dataclasses.replace(
        capture,
        amounts=capture.amounts * ratio.denominator + ratio.numerator,
        amount_bits=capture.amount_bits / ratio.denominator,
        description=capture.description | {"overhead_bits": float(bits)},
    )


def _convert(
    chosen: Selection,
    timing: TimeOptions,
    size_unit: str | None,
    fixed_bits: Fraction | None,
    mark: str | None,
    topics: Array | None,
) -> Capture:
    sheet = chosen.sheet
    unit = Unit("", fixed_bits, "") if fixed_bits else unit_of(chosen, "size", size_unit)
    mark = mark or sheet.decimal_mark
    mark = mark or decimal_mark_of(chosen, are_stamps(chosen, timing), whole_sizes=unit.value <= 8)
    times = times_of(chosen, timing, mark)
    amounts, amount = np.ones(len(times.ticks), np.int64), Fraction(1)
    if fixed_bits is None:
        amounts, amount = whole_multiples(
            numbers_in(chosen, chosen.sizes, chosen.kept, "size", mark)
        )
        if unit.value <= 8:
            _check_whole_sizes(chosen, amounts, amount, unit.name)
    order, out_of_order = order_of(chosen, times)

    description = {
        "format": sheet.format,
        "rows": len(amounts),
        "rows_in_file": len(chosen.times),
        "encoding": sheet.encoding,
        "delimiter": {mark: name for name, mark in DELIMITERS.items()}.get(sheet.delimiter or ""),
        "decimal_mark": mark,
        "title_lines": [line for line, _ in sheet.titles],
        "time_column": times.unit.of_column(chosen.time_column, chosen.time_name),
        "time_kind": times.kind,
        "size_column": unit.of_column(chosen.size_column, chosen.size_name),
        "rows_out_of_order": out_of_order,
    }
    return Capture(
        ticks=times.ticks[order],
        tick_seconds=times.tick_seconds,
        amounts=amounts[order],
        amount_bits=amount * unit.value,
        description=description,
        topics=None if topics is None else topics[order],
    )


def _check_whole_sizes(chosen: Selection, amounts: Array, amount: Fraction, unit: str) -> None:
    if not (broken := amounts % amount.denominator != 0).any():
        return
    example = f"sizes such as {chosen.sizes[int(broken.argmax())]} {unit} are not whole"
    if 2 * (broken & (amounts < amount.denominator)).sum() > len(amounts):
        raise ValueError(f"{example}, nor even 1; check --size-column and --size-unit")
    warnings.warn(f"{example}; check --size-column, --size-unit and --decimal", stacklevel=1)


def _cut(
    capture: Capture, start: Fraction | None, stop: Fraction | None, merge: Fraction | None
) -> Capture:
    ticks, amounts, tick = capture.ticks, capture.amounts, capture.tick_seconds
    origin = min(int(ticks[0]), 0)
    inside = np.ones(len(ticks), bool)
    if start is not None:
        inside &= ticks - origin >= math.ceil(start / tick)
    if stop is not None:
        inside &= ticks - origin < math.ceil(stop / tick)
    if not inside.any():
        first, last = (units.format_duration((int(t) - origin) * tick) for t in ticks[[0, -1]])
        raise ValueError(f"--start and --stop leave no row: they lie from {first} to {last}")
    ticks, amounts = ticks[inside], amounts[inside]
    topics = None if capture.topics is None else capture.topics[inside]
    description = capture.description | {"rows": len(ticks)}
    if merge is not None:
        runs = Runs(ticks, topics, math.floor(merge / tick))
        ticks, amounts = ticks[runs.firsts], runs.reduce(np.add, amounts)
        topics = None if topics is None else topics[runs.firsts]
        description["merged_into"] = len(ticks)
    return Capture(
        ticks=ticks - ticks[0],
        tick_seconds=tick,
        amounts=amounts,
        amount_bits=capture.amount_bits,
        description=description,
        topics=topics,
    )
