"""A capture as the offers that a sender gets."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aoi_gym.logs.readers.units import floor_times
from aoi_gym.net import wire
from aoi_gym.support.checks import one_of
from aoi_gym.support.errors import LimitError
from aoi_gym.traces.capture import Capture

MOST_PACKETS = 20_000_000


class Traffic(NamedTuple):
    """Each update's time in seconds from the first, its bytes and its topic."""

    times: list[float]
    sizes: list[int]
    topics: list[str]

    @classmethod
    def of(cls, capture: Capture) -> "Traffic":
        if not isinstance(capture, Capture):
            raise TypeError(f"need a capture from traces.read_capture, got {capture!r}")
        if (
            largest := int(capture.amounts.max()) * capture.amount_bits / 8
        ) > wire.MOST_UPDATE_BYTES:
            raise LimitError(
                f"on a path an update may have {wire.MOST_UPDATE_BYTES:,} bytes, got "
                f"{float(largest):,.0f}; check the sizes' unit"
            )
        sizes = -floor_times(-capture.amounts, capture.amount_bits / 8)
        if (packets := int(np.maximum(-(-sizes // wire.PART_BYTES), 1).sum())) > MOST_PACKETS:
            raise LimitError(
                f"on a path a capture may have {MOST_PACKETS:,} packets, got {packets:,}; "
                "choose a stretch with --start and --stop"
            )
        times = capture.ticks.astype(float) * float(capture.tick_seconds)
        topics = [""] * len(times) if capture.topics is None else capture.topics.tolist()
        if len(set(topics)) > wire.MOST_TOPICS:
            raise LimitError(
                f"there may be {wire.MOST_TOPICS} topics, got {len(set(topics)):,}; "
                "choose another column for --by, or some rows with --where"
            )
        traffic = cls(times.tolist(), sizes.tolist(), topics)
        if not traffic.spans():
            raise ValueError(
                "an age needs two updates of one topic at different times; give a longer capture"
            )
        return traffic

    def spans(self) -> dict[str, tuple[float, float]]:
        """The times of each topic's first and last update, if those differ."""
        first = dict(zip(reversed(self.topics), reversed(self.times), strict=True))
        last = dict(zip(self.topics, self.times, strict=True))
        return {topic: (first[topic], last[topic]) for topic in last if last[topic] > first[topic]}

    def shares(self, weights: Mapping[str, float] | None) -> dict[str, float]:
        """How much each topic's age counts in the mean over all."""
        for topic in weights or {}:
            one_of("topic", topic, dict.fromkeys(self.topics))
        counts = {topic: (weights or {}).get(topic, 1.0) for topic in self.spans()}
        return {topic: count / sum(counts.values()) for topic, count in counts.items()}
