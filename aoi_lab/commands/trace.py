"""`aoi-gym trace`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

from aoi_gym import LimitError, traces
from aoi_gym.readers.units import format_duration, parse_duration, parse_rate
from aoi_gym.support.checks import probability
from aoi_gym.support.files import require_folder_name
from aoi_gym.traces.analysis import BUILT_IN
from aoi_gym.traces.candidates import in_text
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.exporting import export_sender
from aoi_gym.traces.replaying import sender_of
from aoi_gym.traces.verdict import LEAST_GAIN
from aoi_lab.inputs.flags import choice, number, option, positional, repeated
from aoi_lab.inputs.options import GoalOptions, check_exports, exports, policy_files, trust_switch
from aoi_lab.inputs.user_policies import load_policies, own_problem
from aoi_lab.presentation import trace_report
from aoi_lab.presentation.output import Output
from aoi_lab.presentation.verdict_text import show_verdict


@dataclass(kw_only=True)
class Options(GoalOptions):
    """Replay a capture under the senders that you can choose from, and say which to use."""

    file: Path = positional(
        "FILE",
        "a table, pcap, pcapng, MCAP, JSON, xlsx or candump file, gzipped or not; - is standard "
        'input, and the word "example" a synthetic trace',
        Path,
    )
    runs: Sequence[Path] = positional(
        "RUN", "a run folder, a rule (.json) or an SB3 model (.zip) to replay too", Path, "*"
    )
    rate: str | None = option("RATE", "the link's rate, such as 500kbit/s")
    capacity: Path | None = option(
        "FILE", "in place of --rate: a mahimahi trace, or a table of time and rate", Path
    )
    capacity_unit: str | None = option("UNIT", "of that table's rates, such as kbit/s")
    capacity_column: str | None = option("COLUMN", "that table's column of rates")
    capacity_time_column: str | None = option("COLUMN", "its column of times")
    capacity_time_unit: str | None = option("UNIT", "as --time-unit, for that table")
    capacity_time_format: str | None = option("FORMAT", "as --time-format, for that table")
    capacity_delimiter: str | None = option("NAME", "as --delimiter, for that table")
    capacity_decimal: Literal[".", ","] | None = choice("as --decimal, for that table", ".", ",")
    capacity_encoding: str | None = option("NAME", "as --encoding, for that table")
    capacity_where: Sequence[str] = repeated("COLUMN=VALUE", "as --where, for that table")
    slot: str | None = option(
        "TIME", "round all times to slots of this length, such as 5ms (default: true time)"
    )
    least_gain: float = option(
        "SHARE", "what a more complex sender must save (default 0.02)", number, LEAST_GAIN
    )
    deadline: str | None = option(
        "TIME", "also give the share of time past this age, such as 200ms"
    )
    memory: str | None = option(
        "TIME", "the adaptive sender forgets over this time (default: never)"
    )
    where: Sequence[str] = repeated("COLUMN=VALUE", "keep only such rows, as in source=192.0.2.1")
    start: str | None = option("TIME", "begin this long after the first row")
    stop: str | None = option("TIME", "end this long after the first row")
    merge: str | None = option("TIME", "sum rows that follow each other within this time")
    fps: str | None = option("N", "frames a second, for frame numbers or sizes alone")
    time_format: str | None = option("FORMAT", "for dates that read two ways: '%d/%m/%Y %H:%M:%S'")
    time_column: str | None = option("COLUMN", "a name, or a number from 1")
    size_column: str | None = option("COLUMN", "a name, or a number from 1")
    time_unit: str | None = option("UNIT", "s, ms, us or ns (default: the header's, else s)")
    size_unit: str | None = option(
        "UNIT", "bytes, bits, kB or kbit (default: the header's, else bytes)"
    )
    size: str | None = option("SIZE", "one size for all updates, such as 1200B")
    overhead: str | None = option("SIZE", "framing to add to each row's size, such as 47bit")
    time_kind: Literal["times", "gaps", "next"] | None = choice(
        "gaps are since the row before, next until the next row", "times", "gaps", "next"
    )
    delimiter: str | None = option("NAME", "comma, semicolon, tab, pipe or space")
    decimal: Literal[".", ","] | None = choice("the decimal mark", ".", ",")
    encoding: str | None = option("NAME", "such as cp1251; it matters only for column names")
    policy: Sequence[str] = policy_files()
    trust_pickle: bool = trust_switch()
    export: Sequence[Path] = exports()
    export_verdict: Sequence[Path] = repeated("FILE", "write the sender to use, likewise", Path)
    out: Path | None = option("FOLDER", "draw the ages and the fitted link here", Path)


def run(options: Options, output: Output) -> dict[str, Any]:
    file = options.file
    file = traces.EXAMPLE if str(file) == "example" and not file.exists() else file
    _check(options, file)
    given = {"penalty": options.penalty, "price": options.price}
    goal: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    sender_of(goal)
    slot = None if options.slot is None else parse_duration("--slot", options.slot)
    deadline = None if options.deadline is None else parse_duration("--deadline", options.deadline)
    memory = None if options.memory is None else parse_duration("--memory", options.memory)
    rate: Fraction | Capacity
    if options.capacity is None:
        rate = mean_rate = parse_rate("--rate", options.rate or "")
    else:
        rate = traces.read_capacity(
            options.capacity,
            options.capacity_unit,
            time_column=options.capacity_time_column,
            rate_column=options.capacity_column,
            time_unit=options.capacity_time_unit,
            time_format=options.capacity_time_format,
            delimiter=options.capacity_delimiter,
            decimal_mark=options.capacity_decimal,
            encoding=options.capacity_encoding,
            where=options.capacity_where,
        )
        mean_rate = rate.mean_rate
    policies = load_policies(options.runs, options.policy, options.trust_pickle, BUILT_IN)
    capture = traces.read_capture(
        file, decimal_mark=options.decimal, **{key: getattr(options, key) for key in _READING}
    )
    trace_report.show_reading(capture.description, output)
    if isinstance(rate, Capacity):
        trace_report.show_capacity(rate, output)
    trace_report.warn_of_bursts(capture, options.merge)
    traffic = trace_report.show_traffic(capture, float(mean_rate), output)
    if slot is None:
        slot = traces.suggest_slot(capture, rate)
        trace = capture.to_trace(slot, rate, true_time=True)
    else:
        trace = _in_slots(capture, slot, rate)
    trace_report.show_slots(trace, output)
    analysis = traces.analyse(
        trace,
        policies,
        memory=math.ceil(memory / slot) if memory else None,
        least_gain=options.least_gain,
        **goal,
    )
    for name, policy in policies.items():
        if (link := own_problem(policy)) and link not in [r.link for r in analysis.rules.values()]:
            warnings.warn(
                f"{name} was made for another link than the fitted one: {link}", stacklevel=1
            )

    late_after = None if deadline is None else float(deadline / slot)
    trace_report.show_analysis(analysis, late_after, output)
    exported = _write_files(options, analysis, float(slot), output)
    verdict = show_verdict(analysis, late_after, output)
    if not options.json:
        return {}
    return {
        "read": capture.description,
        "capacity_read": rate.description if isinstance(rate, Capacity) else None,
        "rate_bits_a_second": float(mean_rate),
        "traffic": traffic,
        **trace_report.as_data(analysis, late_after),
        "exports": exported,
        "verdict": verdict,
    }


_READING = (
    "time_column",
    "size_column",
    "time_unit",
    "size_unit",
    "size",
    "time_kind",
    "delimiter",
    "encoding",
    "where",
    "start",
    "stop",
    "merge",
    "fps",
    "time_format",
    "overhead",
)


def _check(options: Options, file: Path) -> None:
    if (options.rate is None) == (options.capacity is None):
        raise ValueError("give either --rate, such as 500kbit/s, or --capacity FILE")
    if options.capacity and (options.export or options.runs or options.policy):
        raise ValueError(
            "rules and policies need to know an update's time, which --capacity leaves open; "
            "use --rate with them, or --export-verdict with --capacity"
        )
    for name, value in vars(options).items():
        if name.startswith("capacity_") and value and options.capacity is None:
            raise ValueError(f"--{name.replace('_', '-')} needs --capacity; leave it out")
    probability("--least-gain", options.least_gain)
    if options.capacity and options.memory:
        raise ValueError("--memory is the adaptive sender's, which needs --rate; leave it out")
    if both := {p.resolve() for p in options.export} & {
        p.resolve() for p in options.export_verdict
    }:
        raise ValueError(f"--export and --export-verdict both name {both.pop()}; choose another")
    inputs = [file, *options.runs, *filter(None, [options.capacity])]
    check_exports([*options.export, *options.export_verdict], inputs)
    require_folder_name(options.out or Path())


def _in_slots(capture: traces.Capture, slot: Fraction, rate: Fraction | Capacity) -> traces.Trace:
    try:
        return capture.to_trace(slot, rate)
    except LimitError as error:
        works = format_duration(traces.suggest_slot(capture, rate, above=slot))
        raise LimitError(
            f"--slot {format_duration(slot)} is too fine, and --slot {works} would work: {error}"
        ) from None


def _write_files(
    options: Options, analysis: traces.Analysis, slot: float, output: Output
) -> list[dict[str, Any]]:
    verdict, holdout = analysis.verdict, analysis.holdout
    wanted = [("optimal", path) for path in options.export]
    if options.export_verdict:
        if verdict is None:
            raise ValueError("--export-verdict needs a trace of at least four updates")
        wanted += [(verdict.sender, path) for path in options.export_verdict]
    exported = [
        {"sender": name}
        | trace_report.show_export(export_sender(analysis, name, path), slot, output)
        for name, path in wanted
    ]
    if options.export and verdict and verdict.sender != "optimal":
        ours, theirs = (holdout[name].average_cost for name in ("optimal", verdict.sender))
        change = ours / theirs - 1 if theirs else 0.0
        warnings.warn(
            f"--export writes the fitted rule with no buffer, but the verdict is "
            f"{in_text(verdict.sender)!r}; held out, the rule costs {abs(change):.2%} "
            f"{'more' if change >= 0 else 'less'}. --export-verdict FILE writes the verdict",
            stacklevel=1,
        )
    if options.out is not None:
        from aoi_gym.plots.trace_report import draw

        for path in draw(analysis, options.out):
            output.say(f"Wrote {path}")
    elif not wanted:
        output.say("--export-verdict sender.h (or .json, .csv) writes a file; --out FOLDER draws.")
    return exported
