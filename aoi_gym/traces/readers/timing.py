"""When each selected row happened."""

import warnings
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.traces import units
from aoi_gym.traces.readers.cells import is_clock, is_stamp
from aoi_gym.traces.readers.columns import split_name
from aoi_gym.traces.readers.selection import Selection
from aoi_gym.traces.readers.values import Unit, numbers_in, stamps_in, unit_of, whole_multiples

_LATEST_EPOCH_SECONDS = 10**11
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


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
    if unit.source == "assumed":
        _check_seconds(chosen, first, tick)
    return Times(ticks, tick * unit.value, unit, kind, bool(options.kind or named or stamped))


def _check_seconds(chosen: Selection, first: Decimal, tick: Fraction) -> None:
    if abs(first) >= _LATEST_EPOCH_SECONDS:
        raise ValueError(
            f"the time {chosen.times[0]} is too large for seconds; give --time-unit ms, us or ns"
        )
    if _SPREADSHEET_DAYS[0] <= first < _SPREADSHEET_DAYS[1]:
        warnings.warn(
            f"the time {chosen.times[0]} is read as seconds, but could be a spreadsheet's date; "
            "give --time-unit s or --time-unit days",
            stacklevel=1,
        )
    if tick == 1:
        warnings.warn(
            "the times are whole numbers with no unit, and are read as seconds; "
            "give --time-unit to confirm or change that, or --fps for frame numbers",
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
    warnings.warn(
        f"{len(falls)} rows are out of order, the first on {place}; they were sorted by "
        "time (if the column holds gaps, give --time-kind gaps)",
        stacklevel=1,
    )
    return np.argsort(times.ticks, kind="stable"), len(falls)
