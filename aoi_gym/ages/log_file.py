"""One file with both times: a table, or an MCAP's publish and log times."""

import decimal
import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.ages.log import FORMAT, VERSION, Log
from aoi_gym.ages.log_columns import (
    LogCells,
    Reading,
    TimeColumn,
    column_for,
    listing,
    only_column_of,
)
from aoi_gym.readers.formats import opened
from aoi_gym.readers.selection import select
from aoi_gym.readers.sheet import Sheet
from aoi_gym.support.arrays import Array
from aoi_gym.support.files import NewerFormat, PathLike


def read_log(path: PathLike, reading: Reading) -> Log:
    with opened(path, reading.encoding, reading.delimiter) as sheet, decimal.localcontext(prec=120):
        sent_column, received_column = _time_columns(sheet, reading)
        side = SendingSide(sheet, reading, sent_column, [received_column])
        if (received := side.cells.times(received_column)) is None:
            raise ValueError(f"column {received_column + 1} is empty, so nothing was received")
        log = side.log(side.on_its_clock(received), received.description)
        _refuse_zeros_for_never(log, side.sent.origin)
        if (log.received == log.sent).all():
            raise ValueError(
                "every update has the same sent and received time, so the log does not record one "
                "of them; name other columns, or record with a tool that keeps publish times"
            )
        return log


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
        self._sheet = sheet
        self._acknowledged = column_for("acknowledged", sheet, reading.acknowledged_column)
        self._round_trip = column_for("round-trip", sheet, reading.round_trip_column)
        self._size = only_column_of("size", sheet)
        self.topic_column = column_for("topic", sheet, reading.by)
        self._skipped = sheet.names.index("skipped") if _is_a_receivers_log(sheet) else None
        others = [*time_columns, *other_columns, self._acknowledged, self._round_trip, self._size]
        chosen = select(
            sheet=sheet,
            time_column=sent_column + 1,
            size_column=None,
            needs_sizes=False,
            by_frames=False,
            where=reading.where,
            topic_column=self.topic_column,
            other_columns=[column for column in (*others, self._skipped) if column is not None],
        )
        self.cells = LogCells(chosen, reading, time_columns)
        self.sent = self.cells.main_times()

    def on_its_clock(self, times: TimeColumn) -> Array:
        """Seconds since the first row's sending."""
        kinds = [column.description for column in (self.sent, times)]
        is_stamped = any(kind["unit_from"] == "values" for kind in kinds)
        if is_stamped and kinds[0]["unit"] != kinds[1]["unit"]:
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
        description = {
            "format": self._sheet.format,
            "rows": len(received),
            "sent_column": self.sent.description,
            "received_column": received_column,
            "size_column": None if sizes is None or self._size is None else self._size + 1,
            "topic_column": None if self.topic_column is None else self.topic_column + 1,
        }
        return Log(
            sent=self.sent.seconds,
            received=received,
            acknowledged=self._acknowledgements(),
            sizes=sizes,
            topics=self.cells.text(self.topic_column),
            skipped=None if self._skipped is None else self.cells.numbers(self._skipped, "count"),
            description=description,
        )

    def _acknowledgements(self) -> Array | None:
        if self._round_trip is not None:
            return self.sent.seconds + self.cells.numbers(self._round_trip, "time")
        times = None if self._acknowledged is None else self.cells.times(self._acknowledged)
        return None if times is None else self.on_its_clock(times)


def _time_columns(sheet: Sheet, reading: Reading) -> tuple[int, int]:
    sent = column_for("sent", sheet, reading.sent_column)
    received = column_for("received", sheet, reading.received_column)
    if sheet.format in ("pcap", "pcapng", "candump"):
        raise ValueError("it shows only one end; give the sender's capture, then the receiver's")
    if not sheet.names and sheet.width <= 2 and sent is None and received is None:
        return 0, 1
    if sent is None and received is not None:
        sent = only_column_of("time", sheet, other_than=received)
    if received is None and sent is not None:
        received = only_column_of("time", sheet, other_than=sent)
    if sent is None or received is None or sent == received:
        raise ValueError(
            f"cannot tell which columns have the sent and the received times ({listing(sheet)}); "
            "give --sent-column and --received-column, or the receiver's log as a second file"
        )
    return sent, received


def _is_a_receivers_log(sheet: Sheet) -> bool:
    match = re.match(rf"\W*{FORMAT} (\d+)", sheet.remarks[0]) if sheet.remarks else None
    if match and int(match[1]) > VERSION:
        raise NewerFormat(f"it has the newer format version {match[1]}; upgrade aoi-gym")
    return match is not None and "skipped" in sheet.names


def _refuse_zeros_for_never(log: Log, origin: Fraction) -> None:
    for mark in (0, -1):
        written = float(mark - origin)
        if ((np.abs(log.received - written) < 1e-6) & (log.sent > written + 1e-6)).sum() > 1:
            raise ValueError(
                f"several updates were received at the time {mark}, before they were sent; if that "
                "means a loss, leave those cells empty"
            )
    if log.description["format"] == "MCAP" and (np.abs(log.sent + float(origin)) < 1e-6).sum() > 1:
        raise ValueError("some messages have no publish time; choose a topic with --where topic=")
