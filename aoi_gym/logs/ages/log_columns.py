"""Finds a log's columns by their names, and reads times from them."""

import dataclasses
import re
import warnings
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from aoi_gym.logs.readers.cells import is_clock
from aoi_gym.logs.readers.columns import find_column, split_name, split_seconds, stem_and_unit
from aoi_gym.logs.readers.flows import Where
from aoi_gym.logs.readers.selection import Selection
from aoi_gym.logs.readers.sheet import Sheet
from aoi_gym.logs.readers.timing import TimeOptions, are_stamps, times_of
from aoi_gym.logs.readers.units import seconds_in
from aoi_gym.logs.readers.values import Unit, decimal_mark_of, numbers_in, unit_of
from aoi_gym.support.arrays import Array
from aoi_gym.support.files import listed

Column = int | str | None
_TIME = "(?:t|ts|time|timestamp|stamp|at)?"
_ROLES = {
    "sent": rf"{_TIME}(?:sent|send|tx|pub|publish|published|born|gen|generated|created){_TIME}",
    "received": rf"{_TIME}(?:received?|recv|rcv|rx|arrival|arrived|delivered){_TIME}|logtime",
    "acknowledged": rf"{_TIME}(?:ack|acked|acknowledged|reply|replied){_TIME}",
    "round-trip": "rtt|roundtrip|roundtriptime",
    "id": "(?:msg|message|packet|pkt|update|frame)?(?:id|seq|seqno|seqnum|sequence|sequencenumber)",
    "topic": "topic",
    "delay": "(?:oneway|e2e|endtoend|network|net|transit)?(?:latency|delay)|owd|transittime",
}
# Tried only if no name fits above. Without a word for a time, these may well hold names.
_ENDS = {
    "sent": "(?:sender|source|src|origin|publisher)(?:ts|time|timestamp|stamp)",
    "received": "(?:receiver|destination|dst|sub|subscribe|subscriber)(?:ts|time|timestamp|stamp)",
}
_NEVER = {"", "-", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "lost", "inf"}
_HALF_A_DAY = 12 * 3600


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a log; see `measure`."""

    sent_column: Column = None
    received_column: Column = None
    acknowledged_column: Column = None
    round_trip_column: Column = None
    delay_column: Column = None
    delay_unit: str | None = None
    id_column: Column = None
    by: Column = None
    where: Where = None
    time_unit: str | None = None
    time_format: str | None = None
    sent_format: str | None = None
    received_format: str | None = None
    delimiter: str | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None


class TimeColumn(NamedTuple):
    seconds: Array  # from `origin`, and NaN for never
    origin: Fraction
    description: dict[str, Any]

    def since(self, origin: Fraction) -> Array:
        return self.seconds + float(self.origin - origin)


def column_for(role: str, sheet: Sheet, wanted: Column) -> int | None:
    """The column that the user named, or else the only one whose name fits that role."""
    flag = "--by" if role == "topic" else f"--{role}-column"
    if wanted is not None:
        return find_column(flag, wanted, (), sheet.names, max(sheet.width, len(sheet.names)))
    found = _named(_ROLES[role], sheet) or _named(_ENDS.get(role, _ROLES[role]), sheet)
    if len(found) > 1:
        raise ValueError(f"several columns could be {role} ({listing(sheet)}); choose with {flag}")
    return found[0] if found else None


def counter_column(sheet: Sheet, wanted: Column) -> int | None:
    """That of the sequence numbers. A log can do without, so an unclear one is passed over."""
    if wanted is not None:
        return column_for("id", sheet, wanted)
    found = _named(_ROLES["id"], sheet)
    found = [index for index in found if "seq" in sheet.names[index].lower()] or found
    return found[0] if len(found) == 1 else None


def _named(pattern: str, sheet: Sheet) -> list[int]:
    stems = [stem_and_unit(name)[0] for name in sheet.names]
    return [index for index, stem in enumerate(stems) if re.fullmatch(pattern, stem)]


def only_column_of(kind: str, sheet: Sheet, other_than: int | None = None) -> int | None:
    """The one column whose name says "time" or "size", if there is just one."""
    names = enumerate(sheet.names)
    found = [index for index, name in names if split_name(name)[0] == kind and index != other_than]
    return found[0] if len(found) == 1 else None


def listing(sheet: Sheet) -> str:
    names = listed(f"{number} {name!r}" for number, name in enumerate(sheet.names, 1))
    return names or f"there is no header, and {sheet.width} columns"


class LogCells:
    """The selected rows of one log, column by column."""

    def __init__(self, chosen: Selection, reading: Reading, time_columns: list[int]) -> None:
        self.chosen, self._reading = chosen, reading
        self._timing = TimeOptions(reading.time_unit, "times", reading.time_format, None)
        self._mark = reading.decimal_mark or chosen.sheet.decimal_mark or self._find(time_columns)

    def text(self, column: int | None) -> Array | None:
        return None if column is None else np.array(self.chosen.others[column], object)

    def main_times(self, time_format: str | None) -> TimeColumn:
        """Those of the column that the rows were selected with, which has one in every row."""
        return self._converted(self.chosen, time_format)

    def times(self, column: int, time_format: str | None) -> TimeColumn | None:
        """None if no row has one."""
        names = self.chosen.sheet.names
        if split_seconds(names[column : column + 2]) is not None:
            raise ValueError(
                f"the time in {names[column]!r} goes on in the next column; add the two into one"
            )
        rows, part = self._filled(column)
        if not rows:
            return None
        times, seconds = self._converted(part, time_format), np.full(len(self.chosen.kept), np.nan)
        seconds[rows] = times.seconds
        return times._replace(seconds=seconds)

    def numbers(self, column: int, what: str) -> Array:
        """A "size" in bits, or else the numbers as they stand. NaN where a row has none."""
        rows, part = self._filled(column)
        part = dataclasses.replace(part, size_column=column)
        values = np.full(len(self.chosen.kept), np.nan)
        values[rows] = list(map(float, numbers_in(part, part.times, part.kept, what, self._mark)))
        return values * float(unit_of(part, what, None).value if what == "size" else 1)

    def delays(self, column: int) -> tuple[Array, dict[str, Any]]:
        """In seconds, and how they were read."""
        part, given = self._filled(column)[1], self._reading.delay_unit
        stated = stem_and_unit(part.time_name)[1]
        if given is not None and seconds_in(given) is None:
            raise ValueError(f"{given!r} is not a unit of time; give --delay-unit s, ms, us or ns")
        if given is None and stated is None and (given := self._reading.time_unit) is None:
            name = stem_and_unit(self.chosen.time_name)[1] or "s"
            unit = Unit(name, seconds_in(name) or Fraction(1), "assumed")
            warnings.warn(
                f"column {column + 1} {part.time_name!r} has no unit, and is read in {name}; give "
                "--delay-unit to confirm or change that",
                stacklevel=1,
            )
        else:
            unit = unit_of(part, "time", given)
        description = unit.of_column(column, part.time_name) or {}
        return self.numbers(column, "time") * float(unit.value), description

    def _filled(self, column: int) -> tuple[list[int], Selection]:
        """The kept rows that have a value in a column, and that column as if it held the times."""
        chosen, cells = self.chosen, self.chosen.others[column]
        rows = [
            row for row, cell in enumerate(cells) if len(cell) > 4 or cell.lower() not in _NEVER
        ]
        return rows, dataclasses.replace(
            chosen,
            time_column=column,
            kept=list(range(len(rows))),
            numbers=[chosen.numbers[chosen.kept[row]] for row in rows],
            times=[cells[row] for row in rows],
        )

    def _converted(self, part: Selection, time_format: str | None) -> TimeColumn:
        timing = self._timing._replace(format=time_format or self._timing.format)
        times = times_of(part, timing, self._mark)
        seconds = times.ticks.astype(float) * float(times.tick_seconds)
        if is_clock(part.times[part.kept[0]]) and (np.diff(seconds) < -_HALF_A_DAY).any():
            raise ValueError("the clock seems to pass midnight; export dates or seconds")
        description = times.unit.of_column(part.time_column, part.time_name) or {}
        return TimeColumn(seconds, times.origin_seconds, description)

    def _find(self, time_columns: list[int]) -> str:
        """The decimal mark, from all the times together."""
        chosen = self.chosen
        times, numbers = chosen.times.copy(), chosen.numbers.copy()
        for column in time_columns:
            times += chosen.others[column]
            numbers += [chosen.numbers[row] for row in chosen.kept]
        together = dataclasses.replace(chosen, times=times, numbers=numbers)
        return decimal_mark_of(together, are_stamps(chosen, self._timing), whole_sizes=False)
