"""`aoi-gym trace`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal

from aoi_gym import LimitError, save_rule, traces
from aoi_gym.support.files import require_folder_name
from aoi_gym.traces.units import format_duration, parse_duration, parse_rate
from aoi_lab.flags import choice, option, positional
from aoi_lab.options import CommonOptions, check_exports, exports, policy_files, trust_switch
from aoi_lab.presentation import trace_report
from aoi_lab.presentation.output import Output
from aoi_lab.user_policies import load_policies, own_link


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Fit a packet capture, solve it, and replay it beside the baselines and hindsight."""

    file: Path = positional(
        "FILE", 'a table of times and sizes; the word "example" is a synthetic one', Path
    )
    runs: Sequence[Path] = positional(
        "RUN", "a run folder, a rule (.json) or an SB3 model (.zip) to replay too", Path, "*"
    )
    rate: str = option("RATE", "the link's rate, such as 500kbit/s", required=True)
    slot: str | None = option("TIME", "the length of a slot, such as 5ms (default: suggested)")
    time_column: str | None = option("COLUMN", "a name, or a number from 1")
    size_column: str | None = option("COLUMN", "a name, or a number from 1")
    time_unit: str | None = option("UNIT", "s, ms, us or ns (default: the header's, else s)")
    size_unit: str | None = option(
        "UNIT", "bytes, bits, kB or kbit (default: the header's, else bytes)"
    )
    size: str | None = option("SIZE", "one size for all updates, such as 1200B")
    time_kind: Literal["times", "gaps"] | None = choice(
        "gaps: the column holds the time since the row before", "times", "gaps"
    )
    delimiter: str | None = option("NAME", "comma, semicolon, tab, pipe or space")
    decimal: Literal[".", ","] | None = choice("the decimal mark", ".", ",")
    encoding: str | None = option("NAME", "such as cp1251; it matters only for column names")
    policy: Sequence[str] = policy_files()
    trust_pickle: bool = trust_switch()
    export: Sequence[Path] = exports()
    out: Path | None = option("FOLDER", "draw the ages and the fitted link here", Path)


def run(options: Options, output: Output) -> dict[str, Any]:
    file = options.file
    file = traces.EXAMPLE if str(file) == "example" and not file.exists() else file
    check_exports(options.export, [file, *options.runs])
    require_folder_name(options.out or Path())
    rate = parse_rate("--rate", options.rate)
    slot = None if options.slot is None else parse_duration("--slot", options.slot)
    policies = load_policies(options.runs, options.policy, options.trust_pickle)
    capture = traces.read_capture(
        file,
        time_column=options.time_column,
        size_column=options.size_column,
        time_unit=options.time_unit,
        size_unit=options.size_unit,
        size=options.size,
        time_kind=options.time_kind,
        delimiter=options.delimiter,
        decimal_mark=options.decimal,
        encoding=options.encoding,
    )
    trace_report.show_reading(capture.description, output)
    if slot is None:
        slot = traces.suggest_slot(capture, rate)
        output.say(f"No --slot was given; using the suggested --slot {format_duration(slot)}.")
    analysis = _analyse(capture, slot, rate, policies)
    for name, policy in policies.items():
        if (link := own_link(policy)) and link != analysis.fit.link:
            warnings.warn(
                f"{name} was made for another link than the fitted one: {link}", stacklevel=1
            )

    trace_report.show_analysis(analysis, output)
    for path in options.export:
        output.say(f"Wrote {save_rule(analysis.solution.policy, path, float(slot))}")
    if options.out is not None:
        for path in trace_report.draw(analysis, options.out):
            output.say(f"Wrote {path}")
    elif not options.export:
        output.say("--export rule.h (or .json, .csv) writes the rule; --out FOLDER draws pictures.")
    return {
        "read": capture.description,
        "rate_bits_a_second": float(rate),
        **trace_report.as_data(analysis),
    }


def _analyse(
    capture: traces.Capture, slot: Fraction, rate: Fraction, policies: dict[str, Any]
) -> traces.Analysis:
    try:
        return traces.analyse(capture.to_trace(slot, rate), policies)
    except LimitError as error:
        works = format_duration(traces.suggest_slot(capture, rate, above=slot))
        raise LimitError(
            f"--slot {format_duration(slot)} is too fine, and --slot {works} would work: {error}"
        ) from None
