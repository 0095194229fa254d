"""A trace's verdict in plain words and milliseconds."""

from typing import Any

from aoi_gym.traces import Analysis, Trace
from aoi_gym.traces.candidates import in_text
from aoi_gym.traces.exporting import settings_of
from aoi_gym.traces.senders import Queue
from aoi_lab.presentation.output import Output

_ADVICE = {
    "fifo": "Keep a plain first-in, first-out queue; nothing else clearly gains here",
    "keep_latest": "Keep the latest; preempting gains nothing clear here",
    "always_skip": "Drop what arrives while the link is busy; preempting gains nothing clear here",
    "best_throttle": "Throttle the source: {}",
    "always_switch": "Always drop the update in service for a new one",
    "best_timeout": "Use a timeout: {}",
    "shortest_remaining": "Switch to an arrival that would be done no later, and drop the others",
    "buffered_shortest_remaining": "Keep the latest, and switch if it would be done no later",
    "best_byte_rule": "Keep the latest, but {}",
    "optimal": "Use the rule that was fitted to this trace, with no buffer",
    "buffered_optimal": "Keep the latest update, and switch by the rule fitted to this trace",
}


def milliseconds(slots: float, trace: Trace) -> str:
    value = 1000 * slots * (trace.slot_seconds or 1)
    if abs(value) >= 1000:
        return f"{value:z,.0f}"
    return f"{value:z.2f}" if (trace.slot_seconds or 1) >= 1e-4 else f"{value:z.4g}"


def setting_in_words(analysis: Analysis, name: str) -> str:
    sender, trace = analysis.senders[name], analysis.trace
    if isinstance(sender, Queue):
        spacing = milliseconds(sender.spacing, trace)
        return f"queue an update only if {spacing} ms have passed since the last"
    if name == "best_timeout":
        rest = "keep the latest" if sender.buffer else "drop the arrival"
        timeout = milliseconds(sender.timeout, trace)
        return f"switch once the update in service is {timeout} ms old, else {rest}"
    a_millisecond = sender.credit / 8000 / (trace.slot_seconds or 1)
    credit = (
        f", plus {a_millisecond:.3g} bytes for each ms of age in service"
        if a_millisecond > 0
        else ""
    )
    return f"switch if the arrival is at most {sender.ratio:g} times the bytes left{credit}"


def show_verdict(
    analysis: Analysis, deadline: float | None, output: Output
) -> dict[str, Any] | None:
    """`deadline` is in slots."""
    verdict, trace = analysis.verdict, analysis.trace
    if verdict is None:
        output.say("No verdict: the trace is too short to hold a half out.")
        return None
    name, run, slot = verdict.sender, analysis.holdout[verdict.sender], trace.slot_seconds or 1
    late = None if deadline is None else run.exceeds(deadline)
    advice = _ADVICE[name].format(
        setting_in_words(analysis, name) if name.startswith("best_") else ""
    )
    whole = analysis.replays[name]
    lines = [
        f"{advice} ({in_text(name)}).",
        f"Its mean age is {milliseconds(whole.average_age, trace)} ms. On the second half, which "
        f"played no part in tuning, it is {milliseconds(run.average_age, trace)} ms.",
    ]
    if late is not None:
        lines.append(f"There it is past the deadline {late:.2%} of the time.")

    def amount(cost: float) -> str:
        return f"{milliseconds(cost, trace)} ms" if analysis.goal.costs_age else f"{cost:z.4g}"

    for rival, saving in verdict.savings.items():
        if rival != name and name != "fifo":
            low, high = map(amount, saving.interval)
            lines.append(
                f"There it saves {amount(saving.mean)} over {rival} (95% interval: {low} to "
                f"{high})."
            )
    lead = run.average_cost - analysis.holdout[verdict.lowest].average_cost
    if lead > 1e-4 * run.average_cost:
        why = "that could be chance, or does not hold on the first half"
        if lead < verdict.least_gain * run.average_cost:
            why = f"a gain below {100 * verdict.least_gain:g}% does not count (see --least-gain)"
        lines.append(f"{in_text(verdict.lowest)} was {amount(lead)} lower, but {why}.")
    if not verdict.reliable:
        lines.append("So few updates say little: take a longer capture before you rely on this.")
    lines.append(
        "This assumes that any byte can be recalled until it is delivered; on a network, add "
        "--delay 20ms or such."
    )
    output.say("Verdict: " + "\n  ".join(lines))
    in_ms = 1000 * slot
    return {
        "sender": name,
        "text": " ".join(lines),
        "reliable": verdict.reliable,
        "settings": settings_of(analysis.senders[name]) if name in analysis.senders else {},
        "mean_ms": run.average_age * in_ms,
        "whole_trace_mean_ms": whole.average_age * in_ms,
        "p95_ms": run.quantile(0.95) * in_ms,
        "exceeds_deadline": late,
        "average_cost": run.average_cost,
        "savings": {
            rival: {
                "ms": (analysis.holdout[rival].average_age - run.average_age) * in_ms,
                "cost": saving.mean,
                "cost_interval": saving.interval,
            }
            for rival, saving in verdict.savings.items()
        },
    }
