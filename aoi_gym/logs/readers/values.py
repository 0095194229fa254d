"""A selection's cells as exact numbers, in known units."""

import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aoi_gym.logs.readers import units
from aoi_gym.logs.readers.cells import marks_in, parse_number
from aoi_gym.logs.readers.columns import split_name
from aoi_gym.logs.readers.dates import stamp_parser
from aoi_gym.logs.readers.selection import Selection
from aoi_gym.support.arrays import Array

Value = TypeVar("Value")
_SIMPLE_NUMBER = re.compile(r"[0-9]{1,30}(?:\.[0-9]{1,30})?")
_UNIT_WORD = re.compile(r"(?<![^\W\d_])([A-Za-zµμ][a-z]+|[kKMG]i?B)(?![^\W\d_]|/s|\s*per\b)")
_SECONDS_SINCE_1970 = re.compile(r"1[4-9]\d{8}[.,]\d+")
_TRIED_ROWS = 50


class Unit(NamedTuple):
    name: str
    value: Fraction  # in seconds or bits
    source: str

    def of_column(self, index: int | None, name: str) -> dict[str, Any] | None:
        """How a column was read, as plain data."""
        if index is None:
            return None
        return {"number": index + 1, "name": name, "unit": self.name, "unit_from": self.source}


def unit_of(chosen: Selection, what: str, given: str | None) -> Unit:
    """That of the "time" or the "size" column."""
    name = chosen.time_name if what == "time" else chosen.size_name
    value_of, default = (units.seconds_in, "s") if what == "time" else (units.bits_in, "bytes")
    stated = split_name(name)[1]
    unit = given or stated or default
    examples = "s, ms, us or ns" if what == "time" else "bytes, bits, kB or kbit"
    if (value := value_of(unit)) is None:
        raise ValueError(f"{unit!r} is not a unit of {what}; give --{what}-unit {examples}")
    if given is None and re.fullmatch(r"(?i:[kmg]?i?)b", unit):  # headers are careless about case
        raise ValueError(f"{name!r} could be in bits or bytes; give --size-unit {examples}")
    if given and stated and value_of(stated) not in (None, value):
        warnings.warn(f"the column {name!r} is read in {given}, as asked", stacklevel=1)
    is_a_date = what == "time" and any(map(_SECONDS_SINCE_1970.fullmatch, chosen.times[:1]))
    hints = [*chosen.sheet.remarks, *([] if is_a_date else chosen.sheet.names)]
    for text in [] if given or stated else hints:
        words = _UNIT_WORD.findall(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text))
        if other := [w for w in words if w.lower() != "min" and value_of(w) not in (None, value)]:
            warnings.warn(
                f"the {what}s are read in {default}, but the file speaks of {other[0]} in "
                f"{text.strip()[:70]!r}; give --{what}-unit to confirm or change that",
                stacklevel=1,
            )
            break
    return Unit(unit, value, "option" if given else "header" if stated else "assumed")


def decimal_mark_of(chosen: Selection, stamped: bool, whole_sizes: bool) -> str:
    times = [] if stamped else chosen.times
    (time_mark, unclear_time), (size_mark, unclear_size) = marks_in(times), marks_in(chosen.sizes)
    mark = time_mark or size_mark

    def ambiguous(cell: str, row: int) -> ValueError:
        return ValueError(
            f"{chosen.place(row)}: {cell!r} could have decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        )

    if mark is None and unclear_time is not None:
        # 1.033, 1.067 are decimals, but beside 967 they may well be thousands.
        if "," in times[unclear_time] or any(re.fullmatch(r"\d{2,3}", time) for time in times):
            raise ambiguous(times[unclear_time], unclear_time)
        mark = "."
    if unclear_size is not None and (
        mark is None or (whole_sizes and mark in chosen.sizes[unclear_size])
    ):
        raise ambiguous(chosen.sizes[unclear_size], chosen.kept[unclear_size])
    return mark or "."


def numbers_in(
    chosen: Selection, cells: Sequence[str], rows: Sequence[int], what: str, mark: str
) -> list[Decimal]:
    def parse(cell: str) -> Decimal:
        if (number := parse_number(cell, mark)) < 0 and what != "time":
            raise ValueError("is negative")
        return number

    if mark == "." and all(map(_SIMPLE_NUMBER.fullmatch, cells)):  # as nearly all files have them
        return list(map(Decimal, cells))
    return _parsed(chosen, cells, rows, what, parse)


def stamps_in(
    chosen: Selection, cells: Sequence[str], rows: Sequence[int], time_format: str | None
) -> tuple[list[Decimal], str]:
    """The seconds, and the kind of stamp that all share."""
    parser, kinds = stamp_parser(cells, time_format), list[str]()

    def parse(cell: str) -> Decimal:
        seconds, kind = parser(cell)
        if not kinds:
            kinds.append(kind)
        if kind != kinds[0]:
            raise ValueError(f"is a {kind}, but the first row has a {kinds[0]}")
        return seconds

    return _parsed(chosen, cells, rows, "time", parse), kinds[0]


def _parsed(
    chosen: Selection,
    cells: Sequence[str],
    rows: Sequence[int],
    what: str,
    parse: Callable[[str], Value],
) -> list[Value]:
    values: list[Value] = []
    try:
        for cell in cells:
            values.append(parse(cell))
    except ValueError as error:
        fault = f"the {what} {cells[len(values)][:60]!r} {error}"
        if not values and len(cells) > 1 and not any(_reads(parse, c) for c in cells[:_TRIED_ROWS]):
            option = "--size-column" if what == "size" else "--time-column or --time-format"
            raise ValueError(
                f"no row has a {what} in a form that is known, so the format is not understood. "
                f"A row looks like {chosen.sample!r}, where {fault}; give {option}"
            ) from None
        raise ValueError(
            f"{chosen.place(rows[len(values)])}: {fault}; correct or remove that row"
        ) from None
    return values


def _reads(parse: Callable[[str], object], cell: str) -> bool:
    try:
        parse(cell)
    except ValueError:
        return False
    return True


def whole_multiples(numbers: list[Decimal], origin: Decimal = Decimal(0)) -> tuple[Array, Fraction]:
    """The numbers less `origin`, as integers times a power of ten."""
    # A sum carries the finest exponent of its terms.
    places = max(-int(sum(numbers, origin).as_tuple().exponent), 0)
    factor = Decimal(10**places)
    is_whole = places == 0 and origin == 0
    whole = list(map(int, numbers if is_whole else ((n - origin) * factor for n in numbers)))
    fits = max(max(whole), -min(whole)) < 2**63 // len(whole)  # even when summed
    return np.array(whole, np.int64 if fits else object), Fraction(1, 10**places)
