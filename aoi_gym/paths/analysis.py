"""Which sender to use on a path, and with which window."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.net.estimate import FULL_PACKET_BYTES
from aoi_gym.paths.bound import bound
from aoi_gym.paths.path import NetworkPath
from aoi_gym.paths.replaying import Course, PathReplay
from aoi_gym.paths.run import PathRun
from aoi_gym.paths.traffic import Traffic
from aoi_gym.support.checks import probability, whole_number
from aoi_gym.traces.capture import Capture
from aoi_gym.traces.contest import FEWEST_RELIABLE_UPDATES, Contest, stretches_for
from aoi_gym.traces.verdict import LEAST_GAIN, Saving, Verdict

BY_SIMPLICITY = ("socket", "one_in_flight", "window", "auto")
BUILT_IN = (*BY_SIMPLICITY, "bound")
_SMALLEST_WINDOW = 1250 / 8
_WORTH_A_STEP = 0.005


@dataclass(frozen=True)
class PathAnalysis:
    """Every sender on one path.

    Attributes:
        replays: By name, on the whole capture. `bound` is not a sender.
        held_out: Each one's mean age in seconds on the second half of the updates.
        window: That of the sender `window`, in bytes: as given, or the best on the first half.
        verdict: The sender to use, with savings over `socket` in seconds. None if the capture has
            too few updates to halve.
    """

    replays: dict[str, PathReplay]
    held_out: dict[str, float]
    window: int
    verdict: Verdict | None


def analyse(
    capture: Capture,
    path: NetworkPath,
    policies: Mapping[str, Any] | None = None,
    *,
    window: int | None = None,
    weights: Mapping[str, float] | None = None,
    least_gain: float = LEAST_GAIN,
    seed: int = 0,
) -> PathAnalysis:
    """Compare the senders of `aoi_gym.net` on a capture, and say which to use.

    Args:
        capture: From `traces.read_capture`, with `by=` if it has topics.
        path: The rate, the delay and so on.
        policies: Your own, by name, as for `net.Sender`. They are never the verdict.
        window: In bytes. By default the best is searched for.
        weights: Of topics, by name.
        least_gain: The share of the age that a more complex sender must save to be the verdict.
        seed: Matters only if the path loses packets.

    Returns:
        The replays and the verdict.

    Raises:
        ValueError: A policy has a built-in name, or a weight names no topic.
        LimitError: As for `replay`.
    """
    least_gain = probability("least_gain", least_gain)
    if taken := sorted(set(BUILT_IN) & set(policies or {})):
        raise ValueError(f"the name {taken[0]!r} is built in; give your policy another")
    course = Course(Traffic.of(capture), path, weights, seed)
    times = course.traffic.times
    half = len(times) // 2
    has_halves = 0 < times[half] < times[-1] and half >= 2

    runs = {name: course.begin(policy=name) for name in ("socket", "one_in_flight", "auto")}
    runs |= {name: course.begin(policy=policy) for name, policy in (policies or {}).items()}
    is_tuned = window is None
    if window is None:
        window, runs["window"] = _best_window(course, half if has_halves else len(times) - 1)
    else:
        window = whole_number("window", window)
        runs["window"] = course.begin(window=window)
    names = [*BY_SIMPLICITY, *(policies or {})]
    replays = {name: course.finish(runs.pop(name), name) for name in names}
    replays["bound"] = bound(capture, course)
    if not has_halves:
        return PathAnalysis(replays, {}, window, None)

    held_out = {
        name: float(run.averages_between([times[half], times[-1]])[0])
        for name, run in replays.items()
    }
    edges = [0.0, times[half], times[-1]]
    count = stretches_for(len(times) - half)
    contest = Contest(
        overall={name: replays[name].average_age_seconds for name in BY_SIMPLICITY},
        halves=[
            {
                name: replays[name].averages_between(np.linspace(start, end, count + 1))
                for name in BY_SIMPLICITY
            }
            for start, end in (edges[:2], edges[1:])
        ],
        lengths=np.diff(edges),
        tuned=("window",) if is_tuned else (),
        usual=("socket",),
        least_gain=least_gain,
    )
    sender = contest.winner()
    saving = Saving(
        held_out["socket"] - held_out[sender], contest.interval_of_saving(sender, "socket")
    )
    verdict = Verdict(
        sender=sender,
        savings={"socket": saving},
        lowest=min(BY_SIMPLICITY, key=held_out.__getitem__),
        reliable=len(times) - half >= FEWEST_RELIABLE_UPDATES,
        least_gain=least_gain,
    )
    return PathAnalysis(replays, held_out, window, verdict)


def _best_window(course: Course, last_update: int) -> tuple[int, PathRun]:
    """Halve or double while that helps, from about what the path holds in a round trip."""
    traffic, path = course.traffic, course.path
    until = traffic.times[last_update]

    def tried(doublings: int) -> tuple[float, int, PathRun]:
        window = math.ceil(_SMALLEST_WINDOW * 2**doublings)
        run = course.begin(window=window)
        run.play(last_update + 1, course.progress, f"a window of {window:,} bytes")
        return float(course.so_far(run).averages_between([0.0, until])[0]), window, run

    rate = min(path.mean_rate / 8, 2 * sum(traffic.sizes) / traffic.times[-1])
    guess = 2 * path.delay * rate + FULL_PACKET_BYTES
    first = round(math.log2(guess / _SMALLEST_WINDOW))
    best = start = tried(first)
    for step in (1, -1):
        doublings = first + step
        while doublings >= 0 and (other := tried(doublings))[0] < (1 - _WORTH_A_STEP) * best[0]:
            best, doublings = other, doublings + step
        if best is not start:
            break
    return best[1], best[2]
