"""`aoi-gym trace`."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from aoi_gym import LimitError, paths, traces
from aoi_gym.logs.readers.units import format_duration, parse_duration
from aoi_gym.paths.analysis import BUILT_IN as BUILT_IN_ON_PATHS
from aoi_gym.support.checks import probability
from aoi_gym.support.files import require_folder_name
from aoi_gym.traces.analysis import BUILT_IN
from aoi_gym.traces.candidates import in_text
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.exporting import export_sender
from aoi_gym.traces.replaying import sender_of
from aoi_gym.traces.verdict import LEAST_GAIN
from aoi_lab.inputs.captures import CaptureOptions, RateOptions
from aoi_lab.inputs.flags import count, number, option, positional, repeated, switch
from aoi_lab.inputs.options import GoalOptions, check_exports, exports, policy_files, trust_switch
from aoi_lab.inputs.senders import SenderOptions
from aoi_lab.inputs.user_policies import load_policies, own_problem
from aoi_lab.presentation import path_report, trace_report
from aoi_lab.presentation.output import Output
from aoi_lab.presentation.verdict_text import show_verdict

_ONLY_ON_LINKS = ("slot", "memory", "penalty", "price", "export", "export_verdict")
_ONLY_ON_PATHS = ("queue", "packet_loss", "window", "by", "weight", "seed")


@dataclass(kw_only=True)
class Options(SenderOptions, GoalOptions, CaptureOptions, RateOptions):
    """Replay a capture under the senders that you can choose from, and say which to use."""

    runs: Sequence[Path] = positional(
        "RUN", "a run folder, a rule (.json) or an SB3 model (.zip) to replay too", Path, "*"
    )
    delay: str | None = option("TIME", "send packets over a network with this delay each way: 20ms")
    queue: str | None = option("SIZE", "with --delay: the limit of the network's queue, as in 30kB")
    packet_loss: float | None = option("CHANCE", "with --delay: each way, such as 0.05", number)
    seed: int | None = option("N", "with --delay: for the losses (default 0)", count)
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
    overhead: str | None = option(
        "SIZE", "framing to add to each row, such as 47bit; with --delay, to each packet (60B)"
    )
    details: bool = switch("show every sender, and the link that was fitted")
    policy: Sequence[str] = policy_files()
    trust_pickle: bool = trust_switch()
    export: Sequence[Path] = exports()
    export_verdict: Sequence[Path] = repeated("FILE", "write the sender to use, likewise", Path)
    out: Path | None = option("FOLDER", "draw the ages and the fitted link here", Path)


def run(options: Options, output: Output) -> dict[str, Any]:
    _check(options)
    deadline = None if options.deadline is None else parse_duration("--deadline", options.deadline)
    # How the file was read stands below the verdict, and is shown after an error too.
    below = Output(quiet=options.json)
    try:
        if options.delay is None:
            return _on_a_link(options, deadline, output, below)
        return _on_a_path(options, None if deadline is None else float(deadline), output, below)
    finally:
        output.flush()
        below.flush()


def _on_a_path(
    options: Options, deadline: float | None, output: Output, below: Output
) -> dict[str, Any]:
    rate = options.read_rate()
    path = paths.NetworkPath(
        rate,
        parse_duration("--delay", options.delay or "", may_be_zero=True),
        queue=options.queue,
        packet_loss=options.packet_loss or 0.0,
        overhead=options.overhead or "60B",
    )
    policies = load_policies(options.runs, options.policy, options.trust_pickle, BUILT_IN_ON_PATHS)
    capture = options.read_capture()
    if options.by is None:
        trace_report.warn_of_bursts(capture, options.merge)
    read = _show_input(capture, rate, below)
    analysis = paths.analyse(
        capture,
        path,
        policies,
        window=options.window,
        weights=dict(options.weight),
        least_gain=options.least_gain,
        seed=options.seed or 0,
    )
    verdict = path_report.show_verdict(analysis, output)
    path_report.show_senders(analysis, deadline, output)
    output.say()
    if options.out is not None:
        from aoi_gym.plots.trace_report import draw_on_path

        below.say(f"Wrote {draw_on_path(analysis, options.out, deadline)}")
    return read | path_report.as_data(analysis, path, deadline) | {"verdict": verdict}


def _show_input(
    capture: traces.Capture, rate: Fraction | Capacity, output: Output
) -> dict[str, Any]:
    trace_report.show_reading(capture.description, output)
    if isinstance(rate, Capacity):
        trace_report.show_capacity(rate, output)
    mean_rate = float(rate.mean_rate if isinstance(rate, Capacity) else rate)
    return {
        "read": capture.description,
        "capacity_read": rate.description if isinstance(rate, Capacity) else None,
        "rate_bits_a_second": mean_rate,
        "traffic": trace_report.show_traffic(capture, mean_rate, output),
    }


def _on_a_link(
    options: Options, deadline: Fraction | None, output: Output, below: Output
) -> dict[str, Any]:
    given = {"penalty": options.penalty, "price": options.price}
    goal: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    sender_of(goal)
    slot = None if options.slot is None else parse_duration("--slot", options.slot)
    memory = None if options.memory is None else parse_duration("--memory", options.memory)
    rate = options.read_rate()
    policies = load_policies(options.runs, options.policy, options.trust_pickle, BUILT_IN)
    capture = options.read_capture(options.overhead)
    trace_report.warn_of_bursts(capture, options.merge)
    read = _show_input(capture, rate, below)
    if slot is None:
        slot = traces.suggest_slot(capture, rate)
        trace = capture.to_trace(slot, rate, true_time=True)
    else:
        trace = _in_slots(capture, slot, rate)
    trace_report.show_slots(trace, below)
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
    verdict = show_verdict(analysis, late_after, output)
    few = trace_report.senders_that_matter(analysis, policies)
    trace_report.show_senders(
        analysis, analysis.replays if options.details else few, late_after, output
    )
    output.say()
    if options.details:
        trace_report.show_fit(analysis, below)
    exported = _write_files(options, analysis, float(slot), below)
    if not options.json:
        return {}
    return {
        **read,
        **trace_report.as_data(analysis, late_after),
        "exports": exported,
        "verdict": verdict,
    }


def _check(options: Options) -> None:
    options.check_rate()
    for name in _ONLY_ON_PATHS if options.delay is None else _ONLY_ON_LINKS:
        if getattr(options, name) not in (None, ()):
            flag = "--" + name.replace("_", "-")
            if options.delay is None:
                raise ValueError(f"{flag} is for a network; add --delay, such as --delay 20ms")
            raise ValueError(f"{flag} is for an ideal link; leave out either it or --delay")
    has_rules = options.export or options.runs or options.policy
    if options.capacity and has_rules and options.delay is None:
        raise ValueError(
            "rules and policies need to know an update's time, which --capacity leaves open; "
            "use --rate with them, or --export-verdict with --capacity"
        )
    probability("--least-gain", options.least_gain)
    if options.capacity and options.memory:
        raise ValueError("--memory is the adaptive sender's, which needs --rate; leave it out")
    if both := {p.resolve() for p in options.export} & {
        p.resolve() for p in options.export_verdict
    }:
        raise ValueError(f"--export and --export-verdict both name {both.pop()}; choose another")
    inputs = [options.capture_file, *options.runs, *filter(None, [options.capacity])]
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
            f"--export writes fitted_rule, but the verdict is "
            f"{in_text(verdict.sender)}; on the second half the rule costs {abs(change):.2%} "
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
