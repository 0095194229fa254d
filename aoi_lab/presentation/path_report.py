"""What `aoi-gym trace --delay` tells: the verdict first, then the senders."""

from typing import Any

from aoi_gym.paths import NetworkPath, PathAnalysis, PathReplay
from aoi_gym.support.files import printable
from aoi_lab.presentation.output import Output, in_milliseconds

_ADVICE = {
    "socket": "Send every update at once, as a plain UDP socket does",
    "one_in_flight": "Keep the latest update, and send it once the one before is acknowledged",
    "window": "Keep the latest update, and send while fewer than {:,} bytes are unacknowledged",
    "auto": "Let the sender measure the path and find its own pace",
}
_IN_PYTHON = {"window": "window={}", "auto": ""}


def show_verdict(analysis: PathAnalysis, output: Output) -> dict[str, Any] | None:
    verdict, held_out = analysis.verdict, analysis.held_out
    if verdict is None:
        output.say("No verdict: the capture is too short to hold a half out.")
        return None
    name, saving = verdict.sender, verdict.savings["socket"]
    run, socket = analysis.replays[name], analysis.replays["socket"]
    keywords = _IN_PYTHON.get(name, f'policy="{name}"').format(analysis.window)
    lines = [
        f"{_ADVICE[name].format(analysis.window)} ({name}).",
        f"Its mean age is {in_milliseconds(run.average_age_seconds)} ms, and 95% of the time it is "
        f"within {in_milliseconds(run.quantile(0.95))} ms.",
    ]
    if name != "socket":
        low, high = map(in_milliseconds, saving.interval)
        lines += [
            f"With socket the mean age is {in_milliseconds(socket.average_age_seconds)} ms. On the "
            f"second half, {name} saves {in_milliseconds(saving.mean)} ms of that (95% interval: "
            f"{low} to {high}).",
            f"In Python it is aoi_gym.net.Sender({keywords}).",
        ]
    if name != "window":
        lines.append(
            f"If you can only set a window or a send buffer, use {analysis.window:,} bytes."
        )
    if (lead := held_out[name] - held_out[verdict.lowest]) > 1e-3 * held_out[name]:
        lines.append(
            f"On the second half {verdict.lowest} was {in_milliseconds(lead)} ms lower. A lead "
            f"counts only if it holds on both halves, is not chance, and is at least "
            f"{verdict.least_gain:.0%} (--least-gain)."
        )
    if not verdict.reliable:
        lines.append("So few updates say little: take a longer capture before you rely on this.")
    output.say("Verdict: " + "\n  ".join(lines))
    return {
        "sender": name,
        "text": " ".join(lines),
        "reliable": verdict.reliable,
        "settings": {"window_bytes": analysis.window} if name == "window" else {},
        "mean_ms": 1000 * held_out[name],
        "whole_trace_mean_ms": 1000 * run.average_age_seconds,
        "savings": {
            "socket": {"ms": 1000 * saving.mean, "interval_ms": [1000 * s for s in saving.interval]}
        },
    }


def show_senders(analysis: PathAnalysis, deadline: float | None, output: Output) -> None:
    ranked = sorted(analysis.replays.items(), key=lambda item: -item[1].average_age_seconds)
    columns = ["sender", "mean (ms)", "95% (ms)"]
    columns += ["late"] if deadline is not None else []
    columns += ["second half (ms)"] if analysis.held_out else []
    rows = []
    for name, run in ranked:
        row = [name, in_milliseconds(run.average_age_seconds), in_milliseconds(run.quantile(0.95))]
        row += [f"{run.exceeds(deadline):.2%}"] if deadline is not None else []
        row += [in_milliseconds(analysis.held_out[name])] if analysis.held_out else []
        rows.append(row)
    output.table(columns, rows)
    output.say(
        f"window is {analysis.window:,} bytes. bound is not a sender: it knows the future, and can "
        "recall what it has sent."
    )
    shares = analysis.replays["auto"].shares
    if list(shares) != [""]:
        output.say("\nThose are weighted means over the topics. Each topic's mean age, in ms:")
        output.table(
            ["topic", "share", *(name for name, _ in ranked)],
            (
                [printable(topic), f"{share:.0%}"]
                + [in_milliseconds(run.topics[topic].average) for _, run in ranked]
                for topic, share in shares.items()
            ),
        )


def as_data(analysis: PathAnalysis, path: NetworkPath, deadline: float | None) -> dict[str, Any]:
    def figures(run: PathReplay) -> dict[str, Any]:
        return {
            "average_age_seconds": run.average_age_seconds,
            "p95_age_seconds": run.quantile(0.95),
            "exceeds_deadline": None if deadline is None else run.exceeds(deadline),
        }

    def topics(run: PathReplay) -> list[dict[str, Any]]:
        return [
            {"topic": topic} | figures(PathReplay({topic: curve}, {topic: 1.0}, None))
            for topic, curve in run.topics.items()
        ]

    return {
        "path": {
            "delay_seconds": path.delay,
            "queue_bytes": path.queue_bytes,
            "packet_loss": path.packet_loss,
            "overhead_bytes": path.overhead_bytes,
        },
        "policies": [
            {"name": name, **figures(run), "sent_bytes": run.sent_bytes, "topics": topics(run)}
            for name, run in analysis.replays.items()
        ],
        "holdout": [
            {"name": name, "average_age_seconds": age} for name, age in analysis.held_out.items()
        ],
        "settings": {"window": {"window_bytes": analysis.window}},
    }
