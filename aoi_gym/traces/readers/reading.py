"""`read_capture`: the times and sizes in a user's file, exactly."""

import decimal
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import one_of
from aoi_gym.support.errors import LimitError
from aoi_gym.support.files import PathLike
from aoi_gym.traces import units
from aoi_gym.traces.capture import Capture
from aoi_gym.traces.readers.cells import is_clock, is_stamp, marks_in, parse_number, parse_stamp
from aoi_gym.traces.readers.columns import split_name
from aoi_gym.traces.readers.selection import Selection, select
from aoi_gym.traces.readers.text import DELIMITERS
from aoi_gym.traces.units import Quantity

_LATEST_EPOCH_SECONDS = 10**11
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


def read_capture(
    path: PathLike,
    *,
    time_column: int | str | None = None,
    size_column: int | str | None = None,
    time_unit: str | None = None,
    size_unit: str | None = None,
    size: Quantity | None = None,
    time_kind: Literal["times", "gaps"] | None = None,
    delimiter: str | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Capture:
    """Read a table of updates. What the file leaves ambiguous is an error that names the option.

    Args:
        time_column, size_column: A name, or a number from 1.
        time_unit, size_unit: Such as "ms" and "bit". Else the header's, else seconds and bytes.
        size: One size for all updates, such as "1200B", in place of a column.
        time_kind: "gaps" if the time column holds the time since the row before.
    """
    if time_kind is not None:
        one_of("time_kind", time_kind, ("times", "gaps"))
    if decimal_mark is not None:
        one_of("decimal mark", decimal_mark, (".", ","))
    if size is not None and (size_column, size_unit) != (None, None):
        raise ValueError(f"--size {size} leaves no use for --size-column or --size-unit; give one")
    bits = None if size is None else units.parse_size("size", size)
    try:
        chosen = select(
            Path(path), time_column, size_column, size is None, delimiter, decimal_mark, encoding
        )
        with decimal.localcontext(prec=120):
            return _convert(chosen, time_unit, size_unit, bits, time_kind, decimal_mark)
    except ValueError as error:
        kind = LimitError if isinstance(error, LimitError) else ValueError
        raise kind(f"{path}: {error}") from None


def _convert(
    chosen: Selection,
    time_unit: str | None,
    size_unit: str | None,
    fixed_bits: Fraction | None,
    time_kind: str | None,
    mark: str | None,
) -> Capture:
    table, stamped = chosen.table, is_stamp(chosen.times[0])
    size_unit, unit_bits, size_source = _unit(
        "size", chosen.size_name, size_unit, units.bits_in, "bytes"
    )
    mark = mark or _decimal_mark(chosen, stamped, whole_sizes=unit_bits <= 8)
    named_kind = split_name(chosen.time_name)[0]
    are_gaps = time_kind == "gaps" or (time_kind is None and named_kind == "gap")

    if stamped:
        if time_unit is not None and units.seconds_in(time_unit) != 1:
            raise ValueError(
                f"its times, such as {chosen.times[0]!r}, take no --time-unit {time_unit}"
            )
        times, time_unit = _stamps(chosen)
        unit_seconds, time_source = Fraction(1), "values"
    else:
        time_unit, unit_seconds, time_source = _unit(
            "time", chosen.time_name, time_unit, units.seconds_in, "s"
        )
        times = _numbers(chosen, chosen.times, "gap" if are_gaps else "time", mark)
    ticks, tick = _whole_multiples(list(accumulate(times)) if are_gaps else times, shift=True)
    if time_source == "assumed":
        _check_seconds(chosen, times[0], tick)

    if fixed_bits is None:
        amounts, amount = _whole_multiples(
            _numbers(chosen, chosen.sizes, "size", mark), shift=False
        )
        amount *= unit_bits
    else:
        amounts, amount = np.ones(len(ticks), np.int64), fixed_bits
    order, out_of_order = _order(
        chosen, ticks, tick, surely_times=bool(time_kind or named_kind or stamped)
    )

    description = {
        "rows": len(ticks),
        "encoding": table.encoding,
        "delimiter": next(name for name, used in DELIMITERS.items() if used == table.delimiter),
        "decimal_mark": mark,
        "title_lines": [line for line, _ in table.titles],
        "time_column": {
            "number": chosen.time_column + 1,
            "name": chosen.time_name,
            "unit": time_unit,
            "unit_from": time_source,
        },
        "time_kind": "gaps" if are_gaps else "times",
        "size_column": None
        if chosen.size_column is None
        else {
            "number": chosen.size_column + 1,
            "name": chosen.size_name,
            "unit": size_unit,
            "unit_from": size_source,
        },
        "rows_out_of_order": out_of_order,
    }
    return Capture(ticks[order], tick * unit_seconds, amounts[order], amount, description)


def _unit(
    what: str,
    name: str,
    given: str | None,
    value_of: Callable[[str], Fraction | None],
    default: str,
) -> tuple[str, Fraction, str]:
    """The unit's name, its value, and where it came from."""
    stated = split_name(name)[1]
    unit = given or stated or default
    examples = "s, ms, us or ns" if what == "time" else "bytes, bits, kB or kbit"
    if (value := value_of(unit)) is None:
        raise ValueError(f"{unit!r} is not a unit of {what}; give --{what}-unit {examples}")
    if given is None and re.fullmatch(r"(?i:[kmg]?i?)b", unit):  # headers are careless about case
        raise ValueError(f"{name!r} could be in bits or bytes; give --size-unit {examples}")
    if given and stated and value_of(stated) not in (None, value):
        warnings.warn(f"the column {name!r} is read in {given}, as asked", stacklevel=4)
    return unit, value, "option" if given else "header" if stated else "assumed"


def _decimal_mark(chosen: Selection, stamped: bool, whole_sizes: bool) -> str:
    time_mark, unclear_time = (None, None) if stamped else marks_in(chosen.times)
    size_mark, unclear_size = marks_in(chosen.sizes)
    mark = time_mark or size_mark

    def ambiguous(cells: Sequence[str], index: int) -> ValueError:
        return ValueError(
            f"line {chosen.lines[index]}: {cells[index]!r} could have decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        )

    if mark is None and unclear_time is not None:
        # 1.033, 1.067 are decimals, but beside 967 they may well be thousands.
        if "," in chosen.times[unclear_time] or any(
            re.fullmatch(r"\d{2,3}", t) for t in chosen.times
        ):
            raise ambiguous(chosen.times, unclear_time)
        mark = "."
    if unclear_size is not None and (
        mark is None or (whole_sizes and mark in chosen.sizes[unclear_size])
    ):
        raise ambiguous(chosen.sizes, unclear_size)
    return mark or "."


def _numbers(chosen: Selection, cells: Sequence[str], what: str, mark: str) -> list[Decimal]:
    numbers = []
    for index, cell in enumerate(cells):
        try:
            # Tools leave the first gap empty, and it has no effect.
            number = parse_number(cell if cell or index or what != "gap" else "0", mark)
            if number < 0 and what != "time":
                raise ValueError("is negative")
        except ValueError as error:
            raise _bad_row(chosen, index, f"the {what} {cell[:60]!r} {error}") from None
        numbers.append(number)
    return numbers


def _stamps(chosen: Selection) -> tuple[list[Decimal], str]:
    times, first_kind = [], ""
    for index, cell in enumerate(chosen.times):
        try:
            seconds, kind = parse_stamp(cell)
            if kind != (first_kind := first_kind or kind):
                raise ValueError(f"is a {kind}, but the first row has a {first_kind}")
        except ValueError as error:
            raise _bad_row(chosen, index, f"the time {cell[:60]!r} {error}") from None
        times.append(seconds)
    return times, first_kind


def _bad_row(chosen: Selection, index: int, fault: str) -> ValueError:
    return ValueError(f"line {chosen.lines[index]}: {fault}; correct or remove that row")


def _whole_multiples(numbers: list[Decimal], shift: bool) -> tuple[Array, Fraction]:
    """The numbers as integers times a power of ten; with `shift`, counted from the least."""
    # A sum carries the finest exponent of its terms.
    places = max(-int(sum(numbers, Decimal(0)).as_tuple().exponent), 0)
    least, factor = min(numbers) if shift else 0, Decimal(10**places)
    whole = [int((number - least) * factor) for number in numbers]
    return np.array(whole, np.int64 if max(whole) < 2**63 else object), Fraction(1, 10**places)


def _check_seconds(chosen: Selection, first: Decimal, tick: Fraction) -> None:
    if abs(first) >= _LATEST_EPOCH_SECONDS:
        raise ValueError(
            f"line {chosen.lines[0]}: the time {chosen.times[0]} is too large for seconds; "
            "give --time-unit ms, us or ns"
        )
    if _SPREADSHEET_DAYS[0] <= first < _SPREADSHEET_DAYS[1]:
        warnings.warn(
            f"the time {chosen.times[0]} is read as seconds, but could be a spreadsheet's date; "
            "give --time-unit s or --time-unit days",
            stacklevel=4,
        )
    if tick == 1:
        warnings.warn(
            "the times are whole numbers with no unit, and are read as seconds; "
            "give --time-unit to confirm or change that",
            stacklevel=4,
        )


def _order(chosen: Selection, ticks: Array, tick: Fraction, surely_times: bool) -> tuple[Any, int]:
    """The rows in order of time, and how many came before their predecessor."""
    steps = np.diff(ticks)
    falls = np.flatnonzero(steps < 0)
    if len(falls) == 0:
        return slice(None), 0
    line = chosen.lines[falls[0] + 1]
    if is_clock(chosen.times[0]) and -int(steps.min()) * tick > 12 * 3600:
        line = chosen.lines[int(steps.argmin()) + 1]
        raise ValueError(f"line {line}: the clock seems to pass midnight; export dates or seconds")
    if (
        not surely_times
        and len(falls) > 2
        and min(len(falls), (steps > 0).sum()) > (steps != 0).sum() / 4
    ):
        raise ValueError(
            f"column {chosen.time_column + 1} falls in {len(falls)} of {len(ticks)} rows, first "
            f"on line {line}, so it may not hold times; give --time-kind gaps, --time-kind times "
            "to sort it, or another --time-column"
        )
    warnings.warn(
        f"{len(falls)} rows are out of order, the first on line {line}; they were sorted by "
        "time (if the column holds gaps, give --time-kind gaps)",
        stacklevel=4,
    )
    return np.argsort(ticks, kind="stable"), len(falls)
