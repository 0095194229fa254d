"""What `aoi-gym trace` tells of the capture and the senders."""

import warnings
from collections.abc import Collection, Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from aoi_gym.logs.readers.units import format_duration, parse_duration
from aoi_gym.traces import Analysis, Capture, Replay, Trace
from aoi_gym.traces.candidates import in_text
from aoi_gym.traces.capacity import Capacity
from aoi_gym.traces.exporting import Exported, settings_of
from aoi_lab.presentation.output import Output, column_in_words, number
from aoi_lab.presentation.verdict_text import milliseconds, setting_in_words

_NOTABLE_MISS = 0.05
_CROWDED = 0.1  # the share of updates that may lose their slot to a later one
_BURST = 100  # rows this many times closer than the mean gap are likely parts of one update
_PLAUSIBLE = {  # what is outside these is more likely a wrong unit or column
    "duration_seconds": ("it lasts {:.3g} s", 1e-3, 3e7),
    "updates_a_second": ("it has {:.3g} updates a second", 1e-4, 1e6),
    "mean_size_bytes": ("the mean size is {:.3g} bytes", 1, 1e8),
    "load": ("it offers {:.3g} times what the link carries", 1e-4, 50),
}


def show_reading(read: dict[str, Any], output: Output) -> None:
    form = read["format"]
    if form == "text":
        form = "{encoding}, {delimiter} separated, decimal mark {decimal_mark!r}".format(**read)
    some = f" of {read['rows_in_file']:,}" if read["rows"] < read["rows_in_file"] else ""
    merged = f", merged into {read['merged_into']:,}" if "merged_into" in read else ""
    output.say(f"Read {read['rows']:,}{some} rows ({form}){merged}.")
    times = (
        column_in_words(read["time_column"])
        if read["time_column"]
        else "one frame a row, from --fps"
    )
    sizes = (
        column_in_words(read["size_column"]) if read["size_column"] else "one for all, from --size"
    )
    if "overhead_bits" in read:
        sizes += f", plus {read['overhead_bits']:g} bits each"
    output.say(f"  {read['time_kind']}: {times}\n  sizes: {sizes}")
    if read["title_lines"]:
        output.say(f"  passed over as a title: line {', '.join(map(str, read['title_lines']))}")


def show_capacity(capacity: Capacity, output: Output) -> None:
    read, mean = capacity.description, f"{float(capacity.mean_rate) / 1000:,.6g} kbit/s on average"
    if read["form"] == "mahimahi":
        output.say(
            f"The capacity is in mahimahi's form: {read['rows']:,} instants in ms, at each of "
            f"which 1,500 bytes can pass; {mean}."
        )
        return
    output.say(f"The capacity has {read['rows']:,} rates, from the first update on; {mean}.")
    output.say(f"  times: {column_in_words(read['time_column'])}")
    output.say(f"  rates: {column_in_words(read['rate_column'])}")


def warn_of_bursts(capture: Capture, merge: str | None) -> None:
    """Of rows that look like the packets of one update, or of a --merge that joins updates."""
    gaps = np.diff(capture.ticks).astype(float) * float(capture.tick_seconds)
    if len(gaps) == 0 or not gaps.any():
        return
    if merge is not None:
        within = float(parse_duration("--merge", merge, may_be_zero=True))
        joined_some = capture.description["merged_into"] < capture.description["rows"]
        if joined_some and (gaps < 2 * within).mean() > _CROWDED:
            warnings.warn(
                f"many updates follow each other within twice --merge {merge}, so it may have "
                "joined separate ones; give a shorter time, or leave it out",
                stacklevel=1,
            )
        return
    usual = np.quantile(gaps, 0.99)
    close = gaps[(gaps < gaps.mean() / _BURST) & (gaps < usual / _BURST)]
    if len(close) > _CROWDED * len(gaps):
        within = 1e-3 if close.max() < 1e-3 < gaps.mean() / 4 else gaps.mean() / 10
        warnings.warn(
            f"{len(close):,} rows follow the one before almost at once, and each counts as an "
            f"update. If they are parts of one, sum them with --merge {format_duration(within)}",
            stacklevel=1,
        )


def show_traffic(capture: Capture, rate: float, output: Output) -> dict[str, float]:
    seconds, size = capture.seconds, capture.mean_bytes
    a_second = (len(capture.ticks) - 1) / seconds if seconds else float("inf")
    traffic = dict(
        zip(_PLAUSIBLE, (seconds, a_second, size, 8 * size * a_second / rate), strict=True)
    )
    output.say(
        f"It lasts {seconds:,.6g} s, at {a_second:,.4g} updates a second of {size:,.6g} bytes on "
        f"average: a load of {number(traffic['load'], '.1%')} of the link."
    )
    odd = [
        words.format(traffic[key])
        for key, (words, least, most) in _PLAUSIBLE.items()
        if not least <= traffic[key] <= most
    ]
    if odd:
        warnings.warn(
            f"this looks wrong: {', and '.join(odd)}; check the columns, their units and the rate",
            stacklevel=1,
        )
    return traffic


def show_slots(trace: Trace, output: Output) -> None:
    slot = format_duration(trace.slot_seconds or 1)
    if trace.in_true_time:
        output.say(f"Times are exact. Exported rules and goals count in slots of {slot}.")
        return
    output.say(
        f"{len(trace):,} updates in {trace.slots:,} slots of {slot}; "
        f"{trace.superseded:,} more shared a slot with a later one and were dropped."
    )
    if trace.superseded > _CROWDED * (len(trace) + trace.superseded):
        warnings.warn(
            f"{trace.superseded:,} rows share a slot with a later one, and are dropped. If they "
            "are parts of one update, sum them with --merge 1ms; else give a shorter --slot",
            stacklevel=1,
        )


def show_senders(
    analysis: Analysis, names: Collection[str], deadline: float | None, output: Output
) -> None:
    """`deadline` is in slots."""
    trace, holdout = analysis.trace, analysis.holdout
    columns: dict[str, Any] = {}
    if not analysis.goal.costs_age:
        columns["cost"] = lambda name, run: number(run.average_cost, "#.6g")
        columns["airtime"] = lambda name, run: number(run.airtime, ".1%")
    shows_all = len(names) == len(analysis.replays)
    if shows_all:
        columns["mean (slots)"] = lambda name, run: number(run.average_age, ".4f")
    columns["mean (ms)"] = lambda name, run: milliseconds(run.average_age, trace)
    columns["95% (ms)"] = lambda name, run: milliseconds(run.quantile(0.95), trace)
    if deadline is not None:
        columns["late"] = lambda name, run: f"{run.exceeds(deadline):.2%}"
    if holdout and not analysis.goal.costs_age:
        columns["second half (cost)"] = lambda name, run: number(holdout[name].average_cost, "#.6g")
    elif holdout:
        columns["second half (ms)"] = lambda name, run: milliseconds(
            holdout[name].average_age, trace
        )
    if analysis.without_pauses:
        columns["no pauses (ms)"] = lambda name, run: milliseconds(
            analysis.without_pauses[name], trace
        )
    runs = {name: analysis.replays[name] for name in names}
    ranked = sorted(runs.items(), key=lambda item: -item[1].average_cost)
    output.table(
        ("sender", *columns),
        ((in_text(name), *(cell(name, run) for cell in columns.values())) for name, run in ranked),
    )
    for name in names if shows_all else ():
        if name in analysis.senders and name.startswith("best_"):
            output.say(f"{name}: {setting_in_words(analysis, name)}.")
    if "adaptive" in names:
        output.say(
            "adaptive: has a buffer, starts knowing nothing and learns as it goes. It needs the "
            "solver at the sender, so it is never the verdict."
        )
    others = "" if shows_all else f" --details shows {len(analysis.replays) - len(names)} more."
    output.say(f"hindsight knows the future, so it is a bound and not a sender.{others}")


def senders_that_matter(analysis: Analysis, own: Iterable[str]) -> list[str]:
    """The usual two, the verdict, the lowest, the user's own, and the bound."""
    verdict = analysis.verdict
    if verdict is None:
        return list(analysis.replays)
    names = ["fifo", "keep_latest", verdict.sender, verdict.lowest, *own, "buffered_hindsight"]
    return list(dict.fromkeys(names))


def show_fit(analysis: Analysis, output: Output) -> None:
    if (fit := analysis.fit) is None:
        return
    gaps, sizes, both = (
        number(value, ".2f")
        for value in (fit.gap_correlation, fit.size_correlation, fit.size_gap_correlation)
    )
    output.say(
        f"\nFitted link: {fit.link}\n"
        f"  gap variability {fit.gap_variability:.2f} (0 is periodic, about 1 is Bernoulli)\n"
        f"  correlations, taken as 0: gap to next gap {gaps}, size to next size {sizes}, "
        f"size to next gap {both}"
    )
    if fit.pauses:
        output.say(
            f"  long pauses left out of the fit, but not of the replays: {len(fit.pauses)} "
            f"(up to {max(fit.pauses):,} slots); --start and --stop choose a stretch"
        )
    for name, rule in analysis.rules.items():
        if rule.step is not None:
            grain = _grain(len(rule.solution.link.sizes), rule.step)
            output.say(f"  {in_text(name)} is solved for {grain}")
    predicted, replayed = _predicted_age(analysis), analysis.replays["optimal"].average_age
    trust = ": trust the replay" if abs(predicted / replayed - 1) > _NOTABLE_MISS else ""
    output.say(
        f"  fitted_rule's age: predicted {predicted:.3f} slots, replayed {replayed:.3f}{trust}"
    )
    if analysis.holdout and (unseen := analysis.holdout["optimal"].unseen_states):
        output.say(
            f"  second-half states that the fit never saw, left to shortest_remaining: {unseen:,}"
        )


def _grain(sizes: int | None, step: int) -> str:
    return f"{sizes} sizes" + (f" in steps of {step} slots" if step > 1 else "")


def _predicted_age(analysis: Analysis) -> float:
    rule = analysis.rules["optimal"]
    # The model counts a slot's age at its start, which is half a slot below the mean within it.
    within_slot = 0.5 if analysis.trace.in_true_time else 0.0
    return rule.solution.average_age * (rule.step or 1) + within_slot


def show_export(exported: Exported, slot_seconds: float, output: Output) -> dict[str, Any]:
    note = ""
    if exported.step is not None:
        more = f"{abs(exported.extra_cost):.2%} {'more' if exported.extra_cost >= 0 else 'less'}"
        why = "To fit 8 kB it" if exported.path.suffix.lower() == ".h" else "It"
        note = (
            f". {why} is coarsened to {_grain(exported.sizes, exported.step)}, "
            f"which costs {more} on this trace"
        )
    if exported.slot_seconds != slot_seconds:
        note += f". Its slots are {format_duration(exported.slot_seconds or 0)} long, not --slot's"
    output.say(f"Wrote {exported.path}{note}")
    return exported._asdict() | {"path": str(exported.path), "bytes": exported.path.stat().st_size}


def as_data(analysis: Analysis, deadline: float | None) -> dict[str, Any]:
    trace, fit = analysis.trace, analysis.fit

    def entries(replays: dict[str, Replay]) -> list[dict[str, Any]]:
        keys = ("average_age", "average_age_seconds", "unseen_states", "average_cost", "airtime")
        return [
            {"name": name}
            | {key: getattr(run, key) for key in keys}
            | {
                "p95_age_seconds": run.quantile(0.95) * (trace.slot_seconds or 1),
                "exceeds_deadline": None if deadline is None else run.exceeds(deadline),
            }
            for name, run in replays.items()
        ]

    return {
        "slot_seconds": trace.slot_seconds,
        "slots": trace.slots,
        "true_time": trace.in_true_time,
        "added_load": trace.added_load,
        "updates": len(trace.timeline.arrivals),
        "superseded": 0 if trace.in_true_time else trace.superseded,
        "fit": fit
        and asdict(fit) | {"link": fit.link.to_dict(), "predicted_age": _predicted_age(analysis)},
        "policies": entries(analysis.replays),
        "holdout": entries(analysis.holdout),
        "without_pauses": [
            {"name": name, "average_age": age} for name, age in analysis.without_pauses.items()
        ],
        "settings": {name: settings_of(sender) for name, sender in analysis.senders.items()},
    }
