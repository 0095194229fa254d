"""`aoi-gym measure`."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aoi_gym
from aoi_gym.logs.ages.measurement import Measurement
from aoi_gym.logs.readers.units import parse_duration
from aoi_gym.support.files import require_folder_name
from aoi_lab.inputs.captures import TableOptions
from aoi_lab.inputs.flags import option, positional
from aoi_lab.presentation import measure_report
from aoi_lab.presentation.output import Output

_COLUMNS = ("sent", "received", "delay", "id", "acknowledged", "round_trip")
_FOR_TRACE = (
    "start",
    "stop",
    "merge",
    "time_unit",
    "time_format",
    "delimiter",
    "decimal",
    "encoding",
)
_MOST_TOPICS_DRAWN = 8


@dataclass(kw_only=True)
class Options(TableOptions):
    """Measure the age that a real system had, from its logs, and say what causes it."""

    file: Path = positional(
        "LOG",
        "a table of sent and received times, ping -D's output, an MCAP or a rosbag's folder; or "
        "the sender's log or pcap, if the receiver's follows",
        Path,
    )
    received: Path | None = positional("RECEIVED", "the receiver's log or pcap", Path, "?")
    deadline: str | None = option("TIME", "also give the share of time past this age: 200ms")
    offset: str | None = option(
        "TIME", "how far the receiver's clock is ahead, such as -5ms; or 0ms..8ms if it drifts"
    )
    sent_column: str | None = option("COLUMN", "a name, or a number from 1")
    received_column: str | None = option("COLUMN", "likewise; an empty cell is a loss")
    delay_column: str | None = option("COLUMN", "in place of one of those: the time between them")
    delay_unit: str | None = option("UNIT", "of the delays or round trips, such as ms")
    sent_format: str | None = option("FORMAT", "as --time-format, for the sent times alone")
    received_format: str | None = option("FORMAT", "likewise for the received times")
    id_column: str | None = option("COLUMN", "the one that joins two logs, or shows the losses")
    acknowledged_column: str | None = option(
        "COLUMN", "when the sender heard of the arrival; it bounds the clocks' offset"
    )
    round_trip_column: str | None = option("COLUMN", "in place of that: how long that took")
    merge: str | None = option("TIME", "rows sent within this time of each other are one update")
    out: Path | None = option("FOLDER", "draw the age here", Path)


def run(options: Options, output: Output) -> dict[str, Any]:
    require_folder_name(options.out or Path())
    found = aoi_gym.measure(
        options.file,
        options.received,
        deadline=options.deadline,
        offset=options.offset,
        merge=options.merge,
        delay_unit=options.delay_unit,
        sent_format=options.sent_format,
        received_format=options.received_format,
        **{f"{role}_column": getattr(options, f"{role}_column") for role in _COLUMNS},
        **options.table_keywords(),
    )
    command = _trace_command(options, found)
    advice = measure_report.show(found, command, options.offset is not None, output)
    if options.out is None:
        output.say("--out FOLDER draws the age.")
    else:
        from aoi_gym.plots.age_over_time import draw_ages

        stalest = sorted(found.curves.items(), key=lambda item: -item[1].average)
        curves = {topic or "age": curve for topic, curve in stalest[:_MOST_TOPICS_DRAWN]}
        deadline = options.deadline and float(parse_duration("--deadline", options.deadline))
        output.say(f"Wrote {draw_ages(curves, options.out / 'ages.png', deadline or None)}")
    return measure_report.as_data(found) | {"advice": advice, "trace_command": command}


def _trace_command(options: Options, found: Measurement) -> str:
    read, each = found.description, found.topics.values() or [found]
    time = read["received_column"] if read.get("delay_is") == "sent_column" else read["sent_column"]
    words = ["aoi-gym", "trace", str(options.file), "--time-column", time["number"]]
    words += ["--size-column", read["size_column"]] if read["size_column"] else ["--size", "1200B"]
    words += ["--by", read["topic_column"]] if found.topics else []
    kept = [f"{read['topic_column']}={topic}" for topic in found.curves if found.set_aside]
    for condition in (*options.where, *kept):
        words += ["--where", condition]
    if options.sent_format is not None and options.time_format is None:
        words += ["--time-format", options.sent_format]
    for name in _FOR_TRACE:
        # `trace` counts a stretch from the first row, which may be a latched one.
        is_unsafe = bool(found.set_aside) and name in ("start", "stop")
        if (value := getattr(options, name)) is not None and not is_unsafe:
            words += ["--" + name.replace("_", "-"), value]
    kilobits = float(f"{(found.rate_bits_a_second or 1e6) / 1000:.2g}")
    delay = max(min(one.parts_seconds["least_delay"] for one in each), 0)
    delay /= 2 if found.is_of_echo else 1
    words += ["--rate", f"{kilobits:.10g}kbit/s", "--delay", f"{1000 * delay:.1f}ms"]
    return shlex.join(map(str, words))
