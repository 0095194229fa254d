"""`measure`: the age that a real system had, from its logs."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from aoi_gym.ages import clocks
from aoi_gym.ages.joining import read_two_logs
from aoi_gym.ages.log import Log
from aoi_gym.ages.log_columns import Reading
from aoi_gym.ages.log_file import read_log
from aoi_gym.ages.measurement import Measurement, estimated_rate, of_one_topic, over_topics
from aoi_gym.readers.units import Quantity, parse_duration
from aoi_gym.support.checks import one_of
from aoi_gym.support.errors import LimitError

MOST_TOPICS = 4096


def measure(
    sent: Any,
    received: Any = None,
    *,
    deadline: Quantity | None = None,
    offset: Quantity | None = None,
    start: Quantity | None = None,
    stop: Quantity | None = None,
    merge: Quantity | None = None,
    **reading: Any,
) -> Measurement:
    """How stale was the receiver, and why?

    Args:
        sent: One file with both times: a table, an MCAP or a rosbag's folder. Or the sender's log
            or pcap. Or a sequence with the time at which each update was sent, in seconds.
        received: The receiver's log or pcap; or the times of arrival, with None for a loss.
        deadline: Such as "200ms", to get the share of the time above it.
        offset: How far the receiver's clock is ahead, such as "-5ms"; or "0ms..8ms" if it drifts
            from the first update to the last.
        start, stop: Keep only the updates sent in this stretch, counted from the first.
        merge: Rows that were sent within this time of each other are the packets of one update.
        reading: `sent_column`, `received_column`, `id_column`, `acknowledged_column`,
            `round_trip_column` and `by` (for topics) each take a name or a number from 1. `where`,
            `time_unit`, `time_format`, `delimiter`, `decimal_mark` and `encoding` are as for
            `traces.read_capture`.

    Returns:
        The age, its parts and the losses.

    Raises:
        ValueError: A file is damaged or ambiguous, or fewer than two updates arrived.

    Warns:
        AccuracyWarning: The clocks seem to differ or to drift.
    """
    for name in reading:
        one_of("keyword", name, [field.name for field in dataclasses.fields(Reading)])
    late_after = None if deadline is None else float(parse_duration("--deadline", deadline))
    offsets = clocks.parse_offset(offset)
    first, last, within = (
        None if value is None else float(parse_duration(name, value, may_be_zero=True))
        for name, value in (("--start", start), ("--stop", stop), ("--merge", merge))
    )
    if not isinstance(sent, str | os.PathLike):
        log = _from_sequences(sent, received)
    elif received is None:
        log = read_log(sent, Reading(**reading))
    else:
        log = read_two_logs(sent, received, Reading(**reading), offsets[0])
    as_read = _stretch(log, first, last, within)
    corrected = as_read.received - clocks.offsets_at(as_read.sent, offsets)
    log = dataclasses.replace(as_read, received=corrected)

    measurement = over_topics(_measured_topics(log, late_after))
    clocks.check_clocks(as_read, offsets, measurement.average_age_seconds)
    return dataclasses.replace(
        measurement,
        offset_bounds_seconds=clocks.offset_bounds(as_read),
        rate_bits_a_second=estimated_rate(log),
        description=log.description,
    )


def _from_sequences(sent: Any, received: Any) -> Log:
    sent, received = np.array(sent, float), np.array(received, float)
    if sent.ndim != 1 or sent.shape != received.shape or len(sent) == 0:
        raise ValueError(
            f"need one received time for each sent one, got the shapes {sent.shape} and "
            f"{received.shape}; write None for a lost update"
        )
    if not np.isfinite(sent).all():
        raise ValueError(f"every update needs a sent time, got {sent[~np.isfinite(sent)][0]}")
    origin = sent.min()
    return Log(sent - origin, np.where(np.isfinite(received), received - origin, np.nan))


def _stretch(log: Log, start: float | None, stop: float | None, merge: float | None) -> Log:
    """In the order of sending."""
    log = log.rows(np.argsort(log.sent, kind="stable"))
    since = np.round(log.sent - log.sent.min(initial=0), 9)
    log = log.rows((since >= (start or 0)) & (since < (np.inf if stop is None else stop)))
    if len(log.sent) == 0:
        raise ValueError(f"no row is left; the log lasts {since.max(initial=0):g} s")
    return log if merge is None else log.merged(merge + 1e-9)


def _measured_topics(log: Log, deadline: float | None) -> dict[str, Measurement]:
    if log.topics is not None and (count := len(set(log.topics))) > MOST_TOPICS:
        raise LimitError(
            f"there may be {MOST_TOPICS:,} topics, got {count:,}; choose another column for --by"
        )
    each = {topic: of_one_topic(topic, rows, deadline) for topic, rows in log.by_topic().items()}
    measured = {topic: one for topic, one in each.items() if one is not None}
    if not measured:
        raise ValueError("an age needs two updates that arrive at different times; log for longer")
    if left_out := [topic for topic in each if topic not in measured]:
        warnings.warn(
            f"{len(left_out):,} topics have fewer than two deliveries, and are left out: "
            + ", ".join(map(repr, left_out[:5])),
            stacklevel=1,
        )
    return measured
