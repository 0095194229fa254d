"""The cells of a capture as exact numbers: decimal marks, digit groups, dates and clock times."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal

_DATE = re.compile(
    r"(\d{4}[-/]\d\d[-/]\d\d)"
    r"(?:[T _]+(\d?\d:\d\d(?::\d\d)?|\d\d-\d\d-\d\d)"
    r"(?:[.,](\d+))? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_CLOCK = re.compile(r"(\d\d?):([0-5]\d):([0-5]\d)(?:[.,](\d+))?")
OTHER_DATE = re.compile(
    r"(?:\d\d?[-/.]\d\d?[-/.]|\d\d?[- ][A-Z][a-z]+[- ]|[A-Z][a-z]+ +\d\d?,? )\d{2,4}(?:[ T,].*)?"
)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 or 1,234
_PLAIN = {
    mark: re.compile(
        rf"[-+]?(?:\d{{1,30}}[{mark}]?\d{{0,30}}|[{mark}]\d{{1,30}})(?:[eE][-+]?0*[0-2]?\d)?",
        re.ASCII,
    )
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}(?:[{other}'’ \xa0\u202f]\d{{3}}){{1,9}}(?:[{mark}]\d{{0,30}})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_value(cell: str) -> bool:
    return _is_number(cell, ".") or _is_number(cell, ",") or is_stamp(cell)


def _is_number(cell: str, mark: str) -> bool:
    return bool(_PLAIN[mark].fullmatch(cell) or _GROUPED[mark].fullmatch(cell))


def is_stamp(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_DATE, _CLOCK, OTHER_DATE))


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def marks_in(cells: Sequence[str]) -> tuple[str | None, int | None]:
    """The decimal mark of the first clear cell; failing that, a cell that reads two ways."""
    unclear = None
    for index, cell in enumerate(cells):
        if "." not in cell and "," not in cell:
            continue
        if _EITHER.fullmatch(cell):
            unclear = index if unclear is None else unclear
            continue
        for mark in ".,":
            if _is_number(cell, mark):
                return mark, None
    return None, unclear


def parse_number(cell: str, mark: str) -> Decimal:
    if _PLAIN[mark].fullmatch(cell):
        return Decimal(cell if mark == "." else cell.replace(",", "."))
    if _GROUPED[mark].fullmatch(cell):
        return Decimal(re.sub(rf"[^-\d{mark}]", "", cell).replace(",", "."))
    if is_value(cell) and not is_stamp(cell):
        raise ValueError(f"does not have the decimal mark {mark!r} (see --decimal)")
    raise ValueError("is not a number, or is out of range")


def parse_stamp(cell: str) -> tuple[Decimal, str]:
    """Seconds, with every digit kept, and the kind of stamp."""
    if match := _CLOCK.fullmatch(cell):
        hours, minutes, seconds, fraction = match.groups()
        whole, kind = int(hours) * 3600 + int(minutes) * 60 + int(seconds), "clock time"
    elif match := _DATE.fullmatch(cell):
        day, clock, fraction, zone = match.groups()
        clock = (clock or "00:00").replace("-", ":")
        clock = clock if clock[2] == ":" else "0" + clock
        try:
            moment = datetime.fromisoformat(
                f"{day.replace('/', '-')}T{clock}{'Z' if zone in (None, 'UTC') else zone}"
            )
        except ValueError as error:
            raise ValueError(f"is not a date ({error})") from None
        whole = int((moment - _EPOCH).total_seconds())
        kind = "date with a time zone" if zone else "date without a time zone"
    else:
        raise ValueError("is not a date like 2026-01-31T12:00:00.250 (see --time-format)")
    return whole + Decimal(f"0.{(fraction or '0')[:30]}"), kind
