"""`measure`: the age that a real system had, from its logs."""

import dataclasses
import os
import warnings
from typing import Any

import numpy as np

from aoi_gym.logs.ages import clocks
from aoi_gym.logs.ages.joining import read_two_logs
from aoi_gym.logs.ages.log import Log
from aoi_gym.logs.ages.log_columns import Reading
from aoi_gym.logs.ages.log_file import read_log
from aoi_gym.logs.ages.measurement import Measurement, estimated_rate, of_one_topic, over_topics
from aoi_gym.logs.ages.numbering import with_skipped
from aoi_gym.logs.ages.sequences import from_sequences
from aoi_gym.logs.ages.side_topics import without_side_topics
from aoi_gym.logs.ages.silences import roughly, warn_of_unmeasured_time
from aoi_gym.logs.ages.steps import without_steps
from aoi_gym.logs.readers.units import Quantity, parse_duration
from aoi_gym.support.checks import one_of
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.files import listed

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
        sent: One file with both times, or with a time and a delay: a table, ping's output, an MCAP
            or a rosbag's folder. Or the sender's log or pcap. Or a sequence with the time at which
            each update was sent: seconds, or Python's, NumPy's or pandas' dates or durations.
        received: The receiver's log or pcap; or the times of arrival, with None for a loss.
        deadline: Such as "200ms", to get the share of the time above it.
        offset: How far the receiver's clock is ahead, such as "-5ms"; or "0ms..8ms" if it drifts
            from the first update to the last.
        start, stop: Keep only the updates sent in this stretch, counted from the first.
        merge: Rows that were sent within this time of each other are the packets of one update.
        reading: `sent_column`, `received_column`, `delay_column`, `id_column`,
            `acknowledged_column`, `round_trip_column` and `by` (for topics) each take a name or a
            number from 1. `where`, `time_unit`, `time_format`, `delimiter`, `decimal_mark` and
            `encoding` are as for `traces.read_capture`. `sent_format`, `received_format` and
            `delay_unit` are for one column each.

    Returns:
        The age, its parts and the losses.

    Raises:
        ValueError: A file is damaged or ambiguous, or fewer than two updates arrived.

    Warns:
        AccuracyWarning: The clocks seem to differ, drift or step, or the log has a long silence.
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
        log = from_sequences(sent, received)
    elif received is None:
        log = read_log(sent, Reading(**reading))
    else:
        log = read_two_logs(sent, received, Reading(**reading), offsets[0])
    _require_few_topics(log)
    log, set_aside = (log, ()) if log.description.get("topics_chosen") else without_side_topics(log)
    as_read = _stretch(without_steps(log, offsets[0]), first, last, within)
    as_read = with_skipped(as_read, is_filtered=bool(reading.get("where")))
    corrected = as_read.received - clocks.offsets_at(as_read.sent, offsets)
    log = dataclasses.replace(as_read, received=corrected)

    known = log.lists_losses or log.skipped is not None or bool(np.isnan(log.received).any())
    topics = _measured_topics(log, late_after)
    measurement = over_topics(
        {topic: dataclasses.replace(one, losses_known=known) for topic, one in topics.items()}
    )
    _warn_of_silences(measurement)
    warn_of_unmeasured_time(log, measurement.curves)
    usual_age = measurement.age_within_runs_seconds or measurement.average_age_seconds
    clocks.check_clocks(as_read, offsets, usual_age)
    return dataclasses.replace(
        measurement,
        losses_known=known,
        is_of_echo=log.description.get("delays") == "round trips",
        set_aside=set_aside,
        offset_bounds_seconds=clocks.offset_bounds(as_read),
        rate_bits_a_second=estimated_rate(log),
        description=log.description,
    )


def _warn_of_silences(found: Measurement) -> None:
    if found.silent_seconds:
        silent = [repr(topic) for topic, one in found.topics.items() if one.silent_seconds]
        topics = f" on {listed(silent)}" if silent else ""
        warnings.warn(
            f"nothing came{topics} in the last {roughly(found.silent_seconds)}, while updates were "
            "still sent. The age counts that time; if only the receiver's log ended, give --stop",
            AccuracyWarning,
            stacklevel=1,
        )
    if found.age_within_runs_seconds is not None:
        pauses = listed(map(roughly, found.pauses_seconds))
        warnings.warn(
            f"the log has a pause with no updates ({pauses}), which the age counts; within the "
            "runs it is "
            f"{1000 * found.age_within_runs_seconds:,.1f} ms",
            AccuracyWarning,
            stacklevel=1,
        )


def _stretch(log: Log, start: float | None, stop: float | None, merge: float | None) -> Log:
    """In the order of sending."""
    log = log.rows(np.argsort(log.sent, kind="stable"))
    since = np.round(log.sent - min(log.sent[:1], default=0), 9)
    log = log.rows((since >= (start or 0)) & (since < (np.inf if stop is None else stop)))
    if len(log.sent) == 0:
        raise ValueError(f"no row is left; the log lasts {since.max(initial=0):g} s")
    return log if merge is None else log.merged(merge + 1e-9)


def _require_few_topics(log: Log) -> None:
    if log.topics is not None and (count := len(set(log.topics))) > MOST_TOPICS:
        raise LimitError(
            f"there may be {MOST_TOPICS:,} topics, got {count:,}; choose another column for --by"
        )


def _measured_topics(log: Log, deadline: float | None) -> dict[str, Measurement]:
    topics = log.rows_by_topic()
    each = {topic: of_one_topic(topic, log.rows(rows), deadline) for topic, rows in topics.items()}
    measured = {topic: one for topic, one in each.items() if one is not None}
    if not measured:
        raise ValueError("an age needs two updates that arrive at different times; log for longer")
    if left_out := [topic for topic in each if topic not in measured]:
        warnings.warn(
            f"{len(left_out):,} topics have fewer than two deliveries, and are left out: "
            + listed(map(repr, left_out), 5),
            stacklevel=1,
        )
    return measured
