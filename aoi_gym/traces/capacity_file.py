"""`read_capacity`: how much a varying link can carry, from mahimahi's form or a table of rates."""

import decimal
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from aoi_gym.logs.readers import units
from aoi_gym.logs.readers.cells import parse_number
from aoi_gym.logs.readers.columns import find_column, split_seconds
from aoi_gym.logs.readers.flows import Where
from aoi_gym.logs.readers.formats import opened
from aoi_gym.logs.readers.selection import Selection, select
from aoi_gym.logs.readers.sheet import Sheet
from aoi_gym.logs.readers.timing import TimeOptions, Times, are_stamps, times_of
from aoi_gym.logs.readers.values import Unit, decimal_mark_of, numbers_in, whole_multiples
from aoi_gym.support.checks import one_of
from aoi_gym.support.files import PathLike, listed
from aoi_gym.traces.capacity import Capacity, Deliveries, Rates

_RATE_NAME = re.compile(
    r"rate|capacity|bandwidth|throughput|goodput|(?<![a-z])bw(?![a-z])", re.IGNORECASE
)
_OTHER_RATE = re.compile(
    r"loss|lost|drop|err|retr|frame|sampl|packet|pkt|cod(e|ing)|success|fail|hit", re.IGNORECASE
)
_RATE_UNIT = re.compile(
    r"(?:^|[\W_]|(?<=[a-z])(?=[KMG]))"
    r"((?i:[kmg]?i?(?:bits?|bytes?|b)(?:ps|(?:/|[ _]per[ _])s(?:ec(?:ond)?)?)))(?:$|[\W_])"
)
# A capture's options, and what they are called for a capacity.
_OPTION = re.compile(r"--(?=time-|delimiter|decimal|encoding|where)")


def read_capacity(
    path: PathLike,
    rate_unit: str | None = None,
    *,
    time_column: int | str | None = None,
    rate_column: int | str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    delimiter: str | None = None,
    decimal_mark: Literal[".", ","] | None = None,
    encoding: str | None = None,
    where: Where = None,
) -> Capacity:
    """Read a link's capacity over time. Its beginning is the time of the first update.

    Args:
        path: Either one column, of the milliseconds at which 1,500 bytes can pass, which repeats
            with its last value as period (mahimahi's form). Or a table of time and rate, in any
            format of `read_capture`; each rate holds until the next row, and the last for ever.
        rate_unit: Such as "kbit/s". Else the header's, else bit/s with a warning.
        time_column, rate_column: A name, or a number from 1.
        time_unit, time_format, delimiter, decimal_mark, encoding, where: As for `read_capture`.

    Returns:
        The capacity, for `Capture.to_trace`. Its `description` says how it was read.

    Raises:
        ValueError: The file is damaged or ambiguous, or the link carries nothing.
    """
    if decimal_mark is not None:
        one_of("decimal mark", decimal_mark, (".", ","))
    timing = TimeOptions(time_unit, "times", time_format, fps=None)
    with (
        _as_the_capacitys_messages(),
        opened(path, encoding, delimiter) as sheet,
        decimal.localcontext(prec=120),
    ):
        if sheet.rates_are_offered:
            raise ValueError(
                "it is a UDP sender's report, which holds the rate that was offered and not what "
                "the link carried; give the receiving end's file, as from iperf3 --server --json"
            )
        if sheet.width == 1:
            return _deliveries(sheet, holds_rates=bool(rate_unit or rate_column), timing=timing)
        time, rate = _choose_columns(sheet, time_column, rate_column)
        chosen = select(sheet, time + 1, where, size_column=rate + 1, needs_sizes=True)
        return _rates(chosen, timing, rate_unit, decimal_mark)


@contextmanager
def _as_the_capacitys_messages() -> Iterator[None]:
    """The shared readers advise a capture's options, which would change the wrong file."""

    def reworded(message: object) -> str:
        text = str(message).replace(", or --fps for frame numbers", "")
        return _OPTION.sub("--capacity-", text).replace("--size-", "--capacity-")

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except ValueError as error:
        raise type(error)(reworded(error)) from None
    for warning in caught or ():
        warnings.warn(f"in the capacity, {reworded(warning.message)}", warning.category, 1)


def _deliveries(sheet: Sheet, holds_rates: bool, timing: TimeOptions) -> Deliveries:
    chosen = select(sheet, time_column=1)
    times, tick = whole_multiples(numbers_in(chosen, chosen.times, chosen.kept, "gap", "."))
    falls = np.flatnonzero(np.diff(times) < 0)
    if holds_rates or len(falls) or _rate_columns(sheet):
        place = f" and falls on {chosen.place(int(falls[0]) + 1)}" if len(falls) else ""
        raise ValueError(
            f"it has one column{place}. If those are rates, their times are missing: add a column "
            "of times. mahimahi's form lists rising milliseconds, and takes no --capacity-unit"
        )
    if timing.format or units.seconds_in(timing.unit or "ms") != units.seconds_in("ms"):
        raise ValueError("one column is mahimahi's form, always in ms; leave out --time-unit")
    if (times % tick.denominator).any() or not 0 < times[-1] * tick < 2**40:
        raise ValueError(
            "one column must list whole milliseconds, and end above 0; for rates, give two "
            "columns: time and rate"
        )
    description = {"form": "mahimahi", "rows": len(times)}
    return Deliveries((times // tick.denominator).astype(np.int64), description)


def _rate_columns(sheet: Sheet) -> list[int]:
    """Those whose name states a rate's unit; failing that, those that are called a rate."""
    names = list(enumerate(sheet.names))
    with_unit = [index for index, name in names if _RATE_UNIT.search(name)]
    called = [i for i, name in names if _RATE_NAME.search(name) and not _OTHER_RATE.search(name)]
    return with_unit or called


def _choose_columns(
    sheet: Sheet, time_column: int | str | None, rate_column: int | str | None
) -> tuple[int, int]:
    names, width = sheet.names, sheet.width
    rate = find_column("--capacity-column", rate_column, (), names, width)
    if time_column is None and (split := split_seconds(names)):
        time_column = split[0] + 1
    time = find_column("--time-column", time_column, ("time", "start"), names, width)
    if rate is None and len(named := _rate_columns(sheet)) == 1:
        rate = named[0]
    if rate is None and width == 2 and not named and not any(map(_OTHER_RATE.search, names)):
        rate = 1 if time is None else 1 - time
    if time is None and rate is not None and width == 2 and _ends_column(sheet) != 1 - rate:
        time = 1 - rate
    known = f"its columns are {listed(map(repr, names))}" if names else f"it has {width} columns"
    if rate is None:
        raise ValueError(f"cannot tell which holds the rates: {known}; give --capacity-column")
    if time is None:
        raise ValueError(
            f"cannot tell which holds the times at which rates begin: {known}; give --time-column"
        )
    return time, rate


def _ends_column(sheet: Sheet) -> int | None:
    lowered = [name.lower() for name in sheet.names]
    return lowered.index("end") if "end" in lowered else None


def _rates(
    chosen: Selection, timing: TimeOptions, rate_unit: str | None, mark: str | None
) -> Rates:
    sheet = chosen.sheet
    is_iperfs = {"start", "end", "bits_per_second"} <= set(sheet.names)
    if timing.unit is None and is_iperfs:
        timing = timing._replace(unit="s")
    mark = mark or sheet.decimal_mark or decimal_mark_of(chosen, are_stamps(chosen, timing), False)
    times = times_of(chosen, timing, mark)
    if (falls := np.flatnonzero(np.diff(times.ticks) < 0)).size:
        raise ValueError(
            f"{chosen.place(chosen.kept[falls[0] + 1])}: the time falls. If the file has several "
            "runs or links, keep one; else put its rows in order of time"
        )
    unit = _rate_unit(chosen.size_name, rate_unit)
    rates, step = whole_multiples(numbers_in(chosen, chosen.sizes, chosen.kept, "rate", mark))
    if not rates.any():
        raise ValueError("every rate is 0, so nothing is ever delivered")
    description: dict[str, Any] = {
        "form": "rates",
        "rows": len(rates),
        "time_column": times.unit.of_column(chosen.time_column, chosen.time_name),
        "rate_column": unit.of_column(chosen.size_column, chosen.size_name),
    }
    ticks = times.ticks - times.ticks[0]
    length = _last_interval(chosen, times, mark)
    if is_iperfs and len(ticks) > 1 and 4 * length < ticks[-1] - ticks[-2]:
        rates[-1] = rates[-2]  # a run ends with a sliver, whose few packets tell no rate
    if length > 0:
        ticks, rates = np.append(ticks, ticks[-1] + length), np.append(rates, rates[-1])
    return Rates(
        ticks=ticks,
        tick_seconds=times.tick_seconds,
        amounts=rates,
        amount_rate=step * unit.value,
        description=description,
    )


def _last_interval(chosen: Selection, times: Times, mark: str) -> int:
    """In ticks, if the table says when each rate ends; else 0."""
    column = _ends_column(chosen.sheet)
    if column is None or column == chosen.time_column:
        return 0
    last = chosen.numbers[chosen.kept[-1]]
    cells = next(cells for number, cells in chosen.sheet.rows() if number == last)
    try:
        start, end = (
            parse_number(cells[index or 0], mark) for index in (chosen.time_column, column)
        )
    except (ValueError, IndexError):
        return 0
    return round(Fraction(end - start) * times.unit.value / times.tick_seconds)


def _rate_unit(header: str, given: str | None) -> Unit:
    stated = _RATE_UNIT.search(header)
    if given is None and stated is None:
        warnings.warn(
            "the rates have no unit, and are read in bit/s; give --capacity-unit", stacklevel=1
        )
    if given is None and stated and units.could_be_bits_or_bytes(stated[1]):
        raise ValueError(
            f"{header!r} could be in bits or bytes; give --capacity-unit kbit/s, kB/s or the like"
        )
    name = given or (stated[1] if stated else "bit/s")
    value = units.parse_rate("--capacity-unit", f"1{name}")
    is_clear = stated and not units.could_be_bits_or_bytes(stated[1])
    if stated and is_clear and units.parse_rate("the header", f"1{stated[1]}") != value:
        warnings.warn(f"the column {header!r} is read in {given}, as asked", stacklevel=1)
    return Unit(name, value, "option" if given else "header" if stated else "assumed")
