"""`replay`: the ages that one sender gives a capture on a path."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.net import Sender
from aoi_gym.paths.path import NetworkPath
from aoi_gym.paths.run import PathRun
from aoi_gym.paths.traffic import Traffic
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.progress import SlowWork
from aoi_gym.traces.capture import Capture


@dataclass(frozen=True)
class PathReplay:
    """One pass of a capture over a path. With topics, each figure is their weighted mean.

    Attributes:
        topics: Each one's age over time, from its first update, when it is 0, to its last.
        shares: How much each topic counts.
        sent_bytes: With overhead. None for a bound.
    """

    topics: dict[str, AgeCurve] = field(repr=False)
    shares: dict[str, float]
    sent_bytes: int | None

    @property
    def average_age_seconds(self) -> float:
        """The mean over time."""
        return sum(share * self.topics[name].average for name, share in self.shares.items())

    def quantile(self, level: float) -> float:
        """The age in seconds that a share `level` of the time does not exceed."""
        return sum(share * self.topics[name].quantile(level) for name, share in self.shares.items())

    def exceeds(self, deadline: float) -> float:
        """The share of the time in which the age is above `deadline` seconds."""
        return sum(
            share * self.topics[name].exceeds(deadline) for name, share in self.shares.items()
        )

    def averages_between(self, times: Any) -> Array:
        """The mean age between each of these times and the next."""
        whole = max(curve.end for curve in self.topics.values())
        areas = np.zeros(len(times) - 1)
        for name, curve in self.topics.items():
            # A topic that is there for only a part of the capture still counts with its share.
            areas += self.shares[name] * whole / curve.seconds * np.diff(curve.area_until(times))
        return areas / np.diff(times)


def replay(
    capture: Capture,
    path: NetworkPath,
    *,
    window: int | None = None,
    policy: Any = None,
    weights: Mapping[str, float] | None = None,
    seed: int = 0,
) -> PathReplay:
    """Play a capture through a `net.Sender`, the path and a `net.Receiver`.

    Args:
        capture: From `traces.read_capture`, with `by=` if it has topics.
        path: The rate, the delay and so on.
        window, policy, weights: As for `net.Sender`.
        seed: Matters only if the path loses packets.

    Returns:
        The ages.

    Raises:
        LimitError: It has over 20,000,000 packets or 256 topics, or an update of over 16 MiB.
    """
    course = Course(Traffic.of(capture), path, weights, seed)
    return course.finish(course.begin(window=window, policy=policy), "the sender")


class Course:
    """What all the senders of one comparison share."""

    def __init__(
        self, traffic: Traffic, path: NetworkPath, weights: Mapping[str, float] | None, seed: int
    ) -> None:
        self.traffic, self.path, self.shares = traffic, path, traffic.shares(weights)
        self._weights, self._seed = weights, whole_number("seed", seed, least=0)
        self.progress = SlowWork("Replaying")

    def begin(self, *, window: int | None = None, policy: Any = None) -> PathRun:
        if not isinstance(self.path, NetworkPath):
            raise TypeError(f'need a NetworkPath("2Mbit/s", "20ms") or such, got {self.path!r}')
        sender = Sender(
            window=window,
            policy=policy,
            weights=self._weights,
            overhead=self.path.overhead_bytes,
            keep_alive=0,
        )
        return PathRun(sender, self.traffic, self.path, self._seed)

    def so_far(self, run: PathRun) -> PathReplay:
        return PathReplay(run.ages(), self.shares, run.sent_bytes)

    def finish(self, run: PathRun, name: str) -> PathReplay:
        run.play(len(self.traffic.times), self.progress, name)
        return self.so_far(run)
