"""Dates and clock times as exact seconds."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache

from aoi_gym.logs.readers.cells import OTHER_DATE, parse_stamp

Parser = Callable[[str], tuple[Decimal, str]]  # to the seconds, and the kind of stamp

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"(?<=\d:\d\d:\d\d)[.,](\d+)")
_PARTS = re.compile(
    r"(.*?\d{2,4}),?(?:[ T]+(\d?\d):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([AaPp])[Mm]\b)? *(.*))?"
)
_WITH_NAMES = [f"{order} %{y}" for order in ("%b %d", "%d %b", "%B %d", "%d %B") for y in "Yy"]


def stamp_parser(cells: Sequence[str], time_format: str | None) -> Parser:
    """Raises ValueError if the dates read two ways."""
    if time_format is not None:
        return _by_format(time_format)
    if not OTHER_DATE.fullmatch(cells[0]):
        return parse_stamp
    days = {_words(match[1]) for cell in cells if (match := _PARTS.fullmatch(cell))}
    forms = [*_WITH_NAMES, "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"]
    readings = {form: [_day(day, form) for day in sorted(days)] for form in forms}
    most = max(len(list(filter(None, dates))) for dates in readings.values())
    best = {
        tuple(dates): form
        for form, dates in readings.items()
        if len(list(filter(None, dates))) == most
    }
    if len(best) > 1 and most:
        raise ValueError(
            f"dates such as {cells[0]!r} could begin with the day or the month; say which with "
            "--time-format '%d/%m/%Y %H:%M:%S' or '%m/%d/%Y %H:%M:%S'"
        )
    return _by_day_form(next(iter(best.values())))


def _words(day: str) -> str:
    return " ".join(re.findall(r"\w+", day))


@cache
def _day(words: str, form: str) -> datetime | None:
    try:
        return datetime.strptime(words, form).replace(tzinfo=UTC)
    except ValueError:
        return None


def _by_day_form(form: str) -> Parser:
    def parse(cell: str) -> tuple[Decimal, str]:
        match = _PARTS.fullmatch(cell)
        if match is None or (day := _day(_words(match[1]), form)) is None:
            raise ValueError("is not a date like the others (see --time-format)")
        hours, minutes, seconds = (int(part or 0) for part in match.group(2, 3, 4))
        if hours > (12 if match[6] else 23) or minutes > 59 or seconds > 60:
            raise ValueError("is not a time of day")
        if match[6]:
            hours = hours % 12 + 12 * (match[6] in "Pp")
        whole = int((day - _EPOCH).total_seconds()) + 3600 * hours + 60 * minutes + seconds
        # Only differences matter, so one zone is as good as another, if it is the same throughout.
        kind = f"date in {match[7]}" if match[7] else "date without a time zone"
        return whole + Decimal(f"0.{(match[5] or '0')[:30]}"), kind

    return parse


def _by_format(form: str) -> Parser:
    # strptime takes six digits of a second at most.
    whole_form = re.sub(r"(?<=%H:%M:%S|%I:%M:%S)[.,]%f", "", form)

    def parse(cell: str) -> tuple[Decimal, str]:
        if form.startswith("%H%M%S"):  # as a number, a morning's time has lost its first zeros
            whole, point, fraction = cell.partition(".")
            cell = whole.zfill(6) + point + fraction[:6]
        digits = None if "%f" in whole_form else _FRACTION.search(cell)
        try:
            moment = datetime.strptime(_FRACTION.sub("", cell) if digits else cell, whole_form)
        except (ValueError, re.error):
            raise ValueError(f"does not have the --time-format {form!r}") from None
        since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
        part = Decimal(f"0.{digits[1][:30]}") if digits else Decimal(since.microseconds) / 10**6
        return since.days * 86_400 + since.seconds + part, "date"

    return parse
