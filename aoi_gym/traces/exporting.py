"""A trace's senders as files: a C header that suits a microcontroller, JSON or CSV."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from aoi_gym.exact.coarse.rule import CoarseRule
from aoi_gym.link import link_over
from aoi_gym.policies.export import check_rule_path, save_rule
from aoi_gym.policies.fixed import AlwaysSkip, ShortestRemaining, Timeout
from aoi_gym.policies.header_usage import units_of, usage
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.threshold import as_thresholds
from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.support.files import to_csv, to_json, write_atomically
from aoi_gym.traces.analysis import Analysis
from aoi_gym.traces.candidates import Sender
from aoi_gym.traces.fitted_rules import FittedRule, listed_rule, small_rule
from aoi_gym.traces.senders import Preempter, Queue
from aoi_gym.traces.trace import VaryingTrace

FORMAT, VERSION = "aoi-gym-sender", 1
_MOST_LISTED_CELLS = 500_000


class Exported(NamedTuple):
    """`step` and `sizes` tell how coarse a table is, and `extra_cost` the share that this adds."""

    path: Path
    slot_seconds: float | None
    step: int | None = None
    sizes: int | None = None
    extra_cost: float = 0.0


def export_sender(analysis: Analysis, name: str, path: Path) -> Exported:
    suffix, slot = check_rule_path(path), analysis.trace.slot_seconds
    if name in analysis.rules:
        return _export_rule(analysis, analysis.rules[name], path, suffix)
    sender = analysis.senders[name]
    if suffix == ".h":
        return Exported(write_atomically(path, _header(name, sender, analysis.trace)), slot)
    if isinstance(sender, Preempter) and analysis.fit is not None:
        link = link_over(analysis.rules["optimal"].link.to_dict(), {"buffer": sender.buffer})
        if Layout.of(link).cell_count <= _MOST_LISTED_CELLS:
            rule = ShortestRemaining() if sender.ratio else AlwaysSkip()
            table = as_thresholds(
                link, {rule if sender.timeout == math.inf else Timeout(int(sender.timeout)): 1.0}
            )
            return Exported(save_rule(table, path, slot), slot)
    data = {"format": FORMAT, "version": VERSION, "sender": name, "slot_seconds": slot}
    data |= settings_of(sender)
    content = to_json(data) if suffix == ".json" else to_csv(list(data), [list(data.values())])
    return Exported(write_atomically(path, content), slot)


def settings_of(sender: Sender) -> dict[str, Any]:
    if isinstance(sender, Queue):
        return {"spacing_slots": sender.spacing}
    return {
        "buffer": sender.buffer,
        "ratio": sender.ratio,
        "credit_bytes_a_slot": sender.credit / 8,
        "timeout_slots": sender.timeout,
    }


def _export_rule(analysis: Analysis, rule: FittedRule, path: Path, suffix: str) -> Exported:
    trace, slot = analysis.trace, analysis.trace.slot_seconds
    written, extra = small_rule(rule, trace) if suffix == ".h" else listed_rule(rule), 0.0
    if written is not rule and (full := rule.replayed(trace).average_cost):
        extra = written.replayed(trace).average_cost / full - 1
    policy = written.policy
    if suffix == ".h":
        path = write_atomically(path, written.header(trace))
    elif isinstance(policy, CoarseRule):  # these formats have no rounding, so slots are longer
        slot = slot and float(f"{slot * policy.step:.15g}")
        path = save_rule(policy.tabulated(), path, slot)
    else:
        path = save_rule(policy, path, slot)
    return Exported(
        path=path,
        slot_seconds=slot,
        step=written.step,
        sizes=len(written.solution.link.sizes),
        extra_cost=extra,
    )


def _header(name: str, sender: Sender, trace: Trace) -> str:
    unit, in_bytes = units_of(trace.slot_seconds, trace.rate), isinstance(trace, VaryingTrace)
    if isinstance(sender, Queue):
        return _QUEUE.format(name=name, unit=unit, spacing=sender.spacing)
    old = "in_service" if in_bytes else "size - remaining"
    tests = ["remaining == 0"]
    if 0 < sender.timeout < math.inf:
        tests.append(f"{old} >= {int(sender.timeout)}UL")
    if sender.credit or sender.ratio not in (0, 1):
        tests.append(f"arrival <= {sender.ratio!r} * remaining + {sender.credit / 8!r} * {old}")
    elif sender.ratio:
        tests.append("arrival <= remaining")
    return _PREEMPTER.format(
        name=name,
        units=(_BYTES if in_bytes else _SLOTS).format(unit=unit),
        skipped=_HOLD if sender.buffer else "Drop an arrival that is not sent.",
        usage="" if in_bytes else "\n *" + usage(sender.buffer),
        third="in_service" if in_bytes else "size",
        test=f" && ({' || '.join(tests)})" if sender.timeout else "",
    )


_SLOTS = "All arguments are in {unit}."
_BYTES = (
    "remaining and arrival are in bytes. in_service is the age of what is being sent, in {unit}."
)
_HOLD = "Hold the latest arrival that is not sent, and start it when the link falls idle."
_QUEUE = """\
/* The sender {name}: queue updates, send them in order, and never drop one that is queued.
 * Generated by aoi-gym. Times are in {unit}. */
#ifndef AOI_RULE_H
#define AOI_RULE_H

/* 1: put this arrival in the queue. 0: drop it. */
static inline int aoi_should_queue(unsigned long since_last_queued)
{{
    return since_last_queued >= {spacing}UL;
}}

#endif
"""
_PREEMPTER = """\
/* Skip or switch: the sender {name}. Generated by aoi-gym.
 * {units}
 * {skipped}{usage} */
#ifndef AOI_RULE_H
#define AOI_RULE_H

/* 1: send the arrival, dropping any update in service. 0: do not. remaining is 0 when idle. */
static inline int aoi_should_switch(unsigned long age, unsigned long remaining,
                                    unsigned long {third}, unsigned long arrival)
{{
    (void)age, (void)remaining, (void){third};
    return arrival > 0{test};
}}

#endif
"""
