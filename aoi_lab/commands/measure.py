"""`aoi-gym measure`."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aoi_gym
from aoi_gym.ages.measurement import Measurement
from aoi_gym.readers.units import parse_duration
from aoi_gym.support.files import require_folder_name
from aoi_lab.inputs.captures import TableOptions
from aoi_lab.inputs.flags import option, positional
from aoi_lab.presentation import measure_report
from aoi_lab.presentation.output import Output

_COLUMNS = ("sent", "received", "id", "acknowledged", "round_trip")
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
        "a table of sent and received times, an MCAP or a rosbag's folder; or the sender's log or "
        "pcap, if the receiver's follows",
        Path,
    )
    received: Path | None = positional("RECEIVED", "the receiver's log or pcap", Path, "?")
    deadline: str | None = option("TIME", "also give the share of time past this age: 200ms")
    offset: str | None = option(
        "TIME", "how far the receiver's clock is ahead, such as -5ms; or 0ms..8ms if it drifts"
    )
    sent_column: str | None = option("COLUMN", "a name, or a number from 1")
    received_column: str | None = option("COLUMN", "likewise; an empty cell is a loss")
    id_column: str | None = option("COLUMN", "the one that joins two logs")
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
    words = ["aoi-gym", "trace", str(options.file), "--time-column", read["sent_column"]["number"]]
    words += ["--size-column", read["size_column"]] if read["size_column"] else ["--size", "1200B"]
    words += ["--by", read["topic_column"]] if found.topics else []
    for condition in options.where:
        words += ["--where", condition]
    for name in _FOR_TRACE:
        if (value := getattr(options, name)) is not None:
            words += ["--" + name.replace("_", "-"), value]
    kilobits = float(f"{(found.rate_bits_a_second or 1e6) / 1000:.2g}")
    delay = max(min(one.parts_seconds["least_delay"] for one in each), 0)
    words += ["--rate", f"{kilobits:.10g}kbit/s", "--delay", f"{1000 * delay:.1f}ms"]
    return shlex.join(map(str, words))
