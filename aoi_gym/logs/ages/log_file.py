"""One file with both times, or with a time and a delay."""

import dataclasses
import decimal
import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.logs.ages.delays import with_delays
from aoi_gym.logs.ages.log import FORMAT, VERSION, Log
from aoi_gym.logs.ages.log_columns import (
    LogCells,
    Reading,
    TimeColumn,
    column_for,
    counter_column,
    listing,
    only_column_of,
)
from aoi_gym.logs.readers.columns import find_column
from aoi_gym.logs.readers.flows import pairs_of
from aoi_gym.logs.readers.formats import opened
from aoi_gym.logs.readers.selection import select
from aoi_gym.logs.readers.sheet import Sheet
from aoi_gym.support.arrays import Array
from aoi_gym.support.files import NewerFormat, PathLike


def read_log(path: PathLike, reading: Reading) -> Log:
    with opened(path, reading.encoding, reading.delimiter) as sheet, decimal.localcontext(prec=120):
        if sheet.format in ("pcap", "pcapng", "candump"):
            raise ValueError(
                "it shows only one end; give the sender's capture, then the receiver's"
            )
        sent, received = _time_columns(sheet, reading)
        if sent is None or received is None or sent == received or reading.delay_column is not None:
            return _from_one_time(sheet, reading)
        side = SendingSide(sheet, reading, sent, [received])
        if (arrivals := side.cells.times(received, reading.received_format)) is None:
            raise ValueError(f"column {received + 1} is empty, so nothing was received")
        log = side.log(side.on_its_clock(arrivals), arrivals.description)
        if sheet.format == "MCAP":
            _require_publish_times(log, side.sent.origin)
        else:
            _require_both_times(log, side.sent.origin)
        return log


def _from_one_time(sheet: Sheet, reading: Reading) -> Log:
    """The other time follows from a delay, or else from a round trip."""
    delay = column_for("delay", sheet, reading.delay_column)
    if is_echo := delay is None:
        delay = column_for("round-trip", sheet, reading.round_trip_column)
    columns = {
        "sent": column_for("sent", sheet, reading.sent_column),
        "received": column_for("received", sheet, reading.received_column),
        None: only_column_of("time", sheet, other_than=delay),
    }
    found = [(role, column) for role, column in columns.items() if column not in (None, delay)]
    role, time = found[0] if found else (None, None)
    if time is None or delay is None:
        raise ValueError(
            f"cannot tell which columns have the sent and the received times ({listing(sheet)}); "
            "give --sent-column and --received-column, one of them and --delay-column, or the "
            "receiver's log as a second file"
        )
    if role == "received":
        reading = dataclasses.replace(reading, sent_format=reading.received_format)
    side = SendingSide(sheet, reading, time, [delay])
    delays, description = side.cells.delays(delay)
    if len(marks := delays[delays <= 0]) > 1 and np.ptp(marks) == 0 and _stands_apart(delays):
        raise ValueError(
            f"{len(marks):,} delays are all {'0' if marks[0] == 0 else 'the same and negative'}; "
            "if that means a loss, leave those cells empty"
        )
    log = side.log(delays, description)
    log.description["delays"] = "round trips" if is_echo else "one way"
    return with_delays(log, delays, role, is_echo)


def _stands_apart(delays: Array) -> bool:
    """Whether the delays of 0 or less are a mark, and not just the quickest of a coarse clock."""
    levels = np.unique(delays[delays > 0])
    return len(levels) < 2 or bool(levels[0] > 1.5 * np.diff(levels).min()) or np.nanmin(delays) < 0


class SendingSide:
    """All that a log says beside the times of arrival."""

    def __init__(
        self,
        sheet: Sheet,
        reading: Reading,
        sent_column: int,
        time_columns: list[int],
        *other_columns: int | None,
    ) -> None:
        self._sheet, self._reading = sheet, reading
        self._acknowledged = column_for("acknowledged", sheet, reading.acknowledged_column)
        self._round_trip = column_for("round-trip", sheet, reading.round_trip_column)
        self._size = only_column_of("size", sheet)
        self.topic_column = column_for("topic", sheet, reading.by)
        self._skipped = sheet.names.index("skipped") if _is_a_receivers_log(sheet) else None
        self._counter = counter_column(sheet, reading.id_column)
        others = [*time_columns, *other_columns, self._acknowledged, self._round_trip, self._size]
        others += [self._skipped, self._counter]
        kept, topic = [column for column in others if column is not None], self.topic_column
        chosen = select(
            sheet, sent_column + 1, reading.where, topic_column=topic, other_columns=kept
        )
        self.cells = LogCells(chosen, reading, time_columns)
        self.sent = self.cells.main_times(reading.sent_format)

    def on_its_clock(self, times: TimeColumn) -> Array:
        """Seconds since the first row's sending."""
        kinds = [column.description for column in (self.sent, times)]
        is_stamped = any(kind["unit_from"] == "values" for kind in kinds)
        forms = {kind["unit"] for kind in kinds}
        # Whoever gives a format for a column knows its zone.
        are_dates = "date" in forms and all(form.startswith("date") for form in forms)
        if is_stamped and len(forms) > 1 and not are_dates:
            raise ValueError(
                f"one column has {kinds[0]['unit']!r} and the other {kinds[1]['unit']!r}, which "
                "cannot be compared; write both in the same form"
            )
        return times.since(self.sent.origin)

    def log(self, received: Array, received_column: dict[str, Any]) -> Log:
        sizes = None
        if self._size is not None:
            with suppress(ValueError):  # no age depends on them
                sizes = self.cells.numbers(self._size, "size") / 8
        names, width = self._sheet.names, self._sheet.width
        filters = pairs_of(self._reading.where)
        filtered = [find_column("--where", name, (), names, width) for name, _ in filters]
        description = {
            "format": self._sheet.format,
            "rows": len(received),
            "sent_column": self.sent.description,
            "received_column": received_column,
            "size_column": None if sizes is None or self._size is None else self._size + 1,
            "topic_column": None if self.topic_column is None else self.topic_column + 1,
            "topics_chosen": self.topic_column in filtered,
        }
        return Log(
            sent=self.sent.seconds,
            received=received,
            acknowledged=self._acknowledgements(),
            sizes=sizes,
            topics=self.cells.text(self.topic_column),
            skipped=None if self._skipped is None else self.cells.numbers(self._skipped, "count"),
            numbers=self._sequence_numbers(),
            description=description,
        )

    def _sequence_numbers(self) -> Array | None:
        cells = self.cells.text(self._counter)
        with suppress(ValueError):  # ids may be text
            if cells is not None and np.isfinite(numbers := cells.astype(float)).all():
                return numbers
        return None

    def _acknowledgements(self) -> Array | None:
        if self._round_trip is not None:
            return self.sent.seconds + self.cells.delays(self._round_trip)[0]
        if self._acknowledged is None:
            return None
        times = self.cells.times(self._acknowledged, self._reading.sent_format)
        return None if times is None else self.on_its_clock(times)


def _time_columns(sheet: Sheet, reading: Reading) -> tuple[int | None, int | None]:
    sent = column_for("sent", sheet, reading.sent_column)
    received = column_for("received", sheet, reading.received_column)
    if not sheet.names and sheet.width <= 2 and sent is None and received is None:
        return 0, 1
    if sent is None and received is not None:
        sent = only_column_of("time", sheet, other_than=received)
    if received is None and sent is not None:
        received = only_column_of("time", sheet, other_than=sent)
    return sent, received


def _is_a_receivers_log(sheet: Sheet) -> bool:
    match = re.match(rf"\W*{FORMAT} (\d+)", sheet.remarks[0]) if sheet.remarks else None
    if match and int(match[1]) > VERSION:
        raise NewerFormat(f"it has the newer format version {match[1]}; upgrade aoi-gym")
    return match is not None and "skipped" in sheet.names


def _require_both_times(log: Log, origin: Fraction) -> None:
    for mark in (0, -1):
        written = float(mark - origin)
        if ((np.abs(log.received - written) < 1e-6) & (log.sent > written + 1e-6)).sum() > 1:
            raise ValueError(
                f"several updates were received at the time {mark}, before they were sent; if that "
                "means a loss, leave those cells empty"
            )
    if (log.received == log.sent).all():
        raise ValueError(
            "every update has the same sent and received time, so the log does not record one "
            "of them; name other columns, or record with a tool that keeps publish times"
        )


def _require_publish_times(log: Log, origin: Fraction) -> None:
    is_unset = np.abs(log.sent + float(origin)) < 1e-6
    is_missing = is_unset | (log.received == log.sent)
    if is_missing.all():
        raise ValueError(
            "it has no publish times: each is 0, or the same sent and received time. ROS 2 records "
            "them from Jazzy on, and ROS 1 and SQLite bags never; record it again as MCAP with "
            "Jazzy or later, or export each header's stamp beside its log time as a table"
        )
    for topic, rows in log.rows_by_topic().items():
        if is_unset[rows].sum() > 1 or (len(rows) > 1 and is_missing[rows].all()):
            raise ValueError(
                f"messages of {topic!r} have no publish time; choose others with --where topic="
            )
