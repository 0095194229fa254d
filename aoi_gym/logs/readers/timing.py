"""When each selected row happened."""

import re
import warnings
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.logs.readers import units
from aoi_gym.logs.readers.cells import is_clock, is_stamp
from aoi_gym.logs.readers.columns import split_name
from aoi_gym.logs.readers.selection import Selection
from aoi_gym.logs.readers.values import Unit, numbers_in, stamps_in, unit_of, whole_multiples
from aoi_gym.support.arrays import Array

_LATEST_EPOCH_SECONDS = 10**11
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049
_CLOCK_DIGITS = re.compile(r"(?:[01]?\d|2[0-3])[0-5]\d[0-5]\d(?:[.,]\d+)?")
_DATE_DIGITS = re.compile(r"20\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d[0-5]\d(?:[.,]\d+)?")
_COUNTER_NAME = re.compile(r"(?:frame|packet)?[\W_]*(?:number|no|num|nr)\.?", re.IGNORECASE)
_MOSTLY = 0.9


class TimeOptions(NamedTuple):
    unit: str | None
    kind: str | None
    format: str | None
    fps: Fraction | None


class Times(NamedTuple):
    ticks: Array  # of the kept rows, since the file's first row
    tick_seconds: Fraction
    unit: Unit
    kind: str
    surely_times: bool
    origin_seconds: Fraction  # what the file's first row says


def are_stamps(chosen: Selection, options: TimeOptions) -> bool:
    return options.format is not None or is_stamp(chosen.times[chosen.kept[0]])


def times_of(chosen: Selection, options: TimeOptions, mark: str) -> Times:
    named, stamped = split_name(chosen.time_name)[0], are_stamps(chosen, options)
    implied = {"gap": "gaps", "next": "next"}.get(named or "", "times")
    kind = options.kind or implied
    if {kind, implied} == {"gaps", "next"}:
        warnings.warn(f"the column {chosen.time_name!r} is read as {kind}, as asked", stacklevel=1)
    rows: Any = range(len(chosen.times)) if kind != "times" else chosen.kept
    # The first row is the origin even if it is of another flow, provided that it has a time.
    other_first = rows[0] > 0 and chosen.times[0][:1].isalnum() and chosen.times[0][-1].isalnum()
    if other_first := other_first and any(map(str.isdigit, chosen.times[0])):
        rows = [0, *rows]
    cells = [chosen.times[row] for row in rows]

    if stamped:
        if options.unit is not None and units.seconds_in(options.unit) != 1:
            raise ValueError(f"its times, such as {cells[0]!r}, take no --time-unit {options.unit}")
        values, name = stamps_in(chosen, cells, rows, options.format)
        unit = Unit(name, Fraction(1), "values")
    else:
        if kind != "times":  # tools leave the gap at the end empty, and it has no effect
            edge = 0 if kind == "gaps" else -1
            cells[edge] = cells[edge] or "0"
        values = numbers_in(chosen, cells, rows, "time" if kind == "times" else "gap", mark)
        frames = options.fps and Unit("frames", 1 / options.fps, "option")
        unit = frames or unit_of(chosen, "time", options.unit)
    first = values[0]
    if kind != "times":
        if implied == "times":
            _require_gaps(chosen, values, named)
        _check_no_rows_left_out(chosen)
        values = list(accumulate(values if kind == "gaps" else [Decimal(0), *values[:-1]]))
        first, values = values[0], [values[row] for row in chosen.kept]
    ticks, tick = whole_multiples(values, first)
    ticks = ticks[int(other_first) :]
    if options.fps and chosen.time_column is None:
        ticks = np.arange(len(ticks))
    elif options.fps and (stamped or (ticks % tick.denominator).any()):
        raise ValueError(
            f"--fps needs frame numbers, but column {(chosen.time_column or 0) + 1} has values "
            f"such as {cells[-1]!r}; leave it out, or give another --time-column"
        )
    elif options.fps:
        ticks = _counted_on(chosen, ticks, tick.denominator)
    if unit.source == "assumed":
        _check_seconds(chosen, first, tick)
    if unit.source != "option" and kind == "times" and not stamped:
        _check_no_clock_digits(cells)
    return Times(
        ticks=ticks,
        tick_seconds=tick * unit.value,
        unit=unit,
        kind=kind,
        surely_times=bool(options.kind or named or stamped),
        origin_seconds=Fraction(first) * unit.value,
    )


def _require_gaps(chosen: Selection, values: list[Decimal], named: str | None) -> None:
    rises = sum(later > earlier for earlier, later in pairwise(values))
    if named == "frame" or (len(values) > 20 and rises > _MOSTLY * len(values)):
        raise ValueError(
            f"column {(chosen.time_column or 0) + 1} rises in {rises:,} of {len(values):,} rows, "
            "so it holds times or frame numbers, and not gaps; leave out --time-kind"
        )


def _check_no_rows_left_out(chosen: Selection) -> None:
    """A gap is since the packet before, and a filter may have removed that one from the file."""
    names = chosen.sheet.names
    counters = [index for index, name in enumerate(names) if _COUNTER_NAME.fullmatch(name)]
    if not counters or "displayed" in chosen.time_name.lower():
        return
    cells = (cells[counters[0]] for _, cells in chosen.sheet.rows() if len(cells) > counters[0])
    for earlier, later in pairwise(int(cell) for cell in cells if cell.isdecimal()):
        if later > earlier + 1:
            warnings.warn(
                f"{names[counters[0]]} skips from {earlier} to {later}, so {chosen.time_name!r} "
                "may be since a packet that was filtered out, and these are not the gaps between "
                "the rows; export frame.time_epoch or frame.time_delta_displayed instead",
                stacklevel=1,
            )
            return


def _counted_on(chosen: Selection, ticks: Array, ticks_a_frame: int) -> Array:
    """Frame numbers that start again, as in joined recordings. Smaller falls are reordering."""
    restarts = np.flatnonzero((np.diff(ticks) < 0) & (ticks[1:] <= ticks.min())) + 1
    if len(restarts) == 0:
        return ticks
    warnings.warn(
        f"the frame numbers start again on {chosen.place(chosen.kept[restarts[0]])}; they are "
        "counted on from there, with no pause",
        stacklevel=1,
    )
    parts, start = [], 0
    for part in np.split(ticks, restarts):
        parts.append(part - part.min() + start)
        start = parts[-1].max() + ticks_a_frame
    return np.concatenate(parts)


def _check_seconds(chosen: Selection, first: Decimal, tick: Fraction) -> None:
    if _DATE_DIGITS.fullmatch(chosen.times[0]):
        fraction = ".%f" if "." in chosen.times[0] else ""
        raise ValueError(
            f"the time {chosen.times[0]} looks like a date's digits; give "
            f"--time-format %Y%m%d%H%M%S{fraction}"
        )
    if abs(first) >= _LATEST_EPOCH_SECONDS:
        raise ValueError(
            f"the time {chosen.times[0]} is too large for seconds; give --time-unit ms, us or ns"
        )
    if _SPREADSHEET_DAYS[0] <= first < _SPREADSHEET_DAYS[1]:
        warnings.warn(
            f"the time {chosen.times[0]} is read as seconds, but could be a spreadsheet's date; "
            f"give --time-unit s or --time-unit days",
            stacklevel=1,
        )
    if tick == 1:
        warnings.warn(
            "the times are whole numbers with no unit, and are read as seconds; "
            "give --time-unit to confirm or change that, or --fps for frame numbers",
            stacklevel=1,
        )


def _check_no_clock_digits(cells: list[str]) -> None:
    """Within one minute, hhmmss reads rightly as seconds. Past its end, 40 would be invented."""
    if not all(map(_CLOCK_DIGITS.fullmatch, cells)):
        return
    if len({re.split("[.,]", cell)[0][:-2] for cell in cells}) > 1:
        fraction = ".%f" if "." in cells[0] else ""
        warnings.warn(
            f"times such as {cells[0]} are read as plain numbers, but all look like a clock's "
            f"hhmmss; give --time-format %H%M%S{fraction}, or --time-unit to confirm",
            stacklevel=1,
        )


def order_of(chosen: Selection, times: Times) -> tuple[Any, int]:
    """The rows in order of time, and how many came before their predecessor."""
    steps = np.diff(times.ticks)
    falls = np.flatnonzero(steps < 0)
    if len(falls) == 0:
        return slice(None), 0
    place = chosen.place(chosen.kept[falls[0] + 1])
    if is_clock(chosen.times[0]) and -int(steps.min()) * times.tick_seconds > 12 * 3600:
        place = chosen.place(chosen.kept[int(steps.argmin()) + 1])
        raise ValueError(f"{place}: the clock seems to pass midnight; export dates or seconds")
    if (
        not times.surely_times
        and len(falls) > 2
        and min(len(falls), (steps > 0).sum()) > (steps != 0).sum() / 4
    ):
        raise ValueError(
            f"column {(chosen.time_column or 0) + 1} falls in {len(falls)} of {len(steps) + 1} "
            f"rows, first on {place}, so it may not hold times; give --time-kind gaps, "
            "--time-kind times to sort it, or another --time-column"
        )
    span, hint = int(times.ticks.max() - times.ticks.min()), ""
    if len(falls) > (1 - _MOSTLY) * len(steps) and not times.surely_times:
        hint = " (if the column holds gaps, give --time-kind gaps)"
    elif -int(steps.min()) > span / 4:
        hint = ", which mixes the runs if the clock started again; then split the file there"
    warnings.warn(
        f"{len(falls)} rows are out of order, the first on {place}; they were sorted by time{hint}",
        stacklevel=1,
    )
    return np.argsort(times.ticks, kind="stable"), len(falls)
