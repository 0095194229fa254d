"""The ages that `aoi-gym receive` shows while it runs, in constant memory."""

import math
from dataclasses import dataclass
from typing import Any

from aoi_gym.logs.ages.measuring import MOST_TOPICS
from aoi_gym.net import Update
from aoi_gym.support.files import printable
from aoi_lab.presentation.output import Output, in_milliseconds, tell

_TOPICS_ON_A_LINE = 3


@dataclass
class _Age:
    """From a topic's first delivery to its last."""

    first: float
    last: float
    born: float
    area: float = 0.0

    @property
    def mean(self) -> float | None:
        return self.area / (self.last - self.first) if self.last > self.first else None


class LiveAges:
    def __init__(self) -> None:
        self._topics: dict[str, _Age] = {}
        self.updates = self.rejected = self.turned_away = 0
        self.least_delay = math.inf

    def add(self, update: Update) -> None:
        self.updates += 1
        self.least_delay = min(self.least_delay, update.received - update.born)
        if (age := self._topics.get(update.topic)) is not None:
            mean_since = (age.last + update.received) / 2 - age.born
            age.area += (update.received - age.last) * mean_since
            age.last, age.born = update.received, max(update.born, age.born)
        elif len(self._topics) < MOST_TOPICS:
            self._topics[update.topic] = _Age(update.received, update.received, update.born)

    def show_now(self, now: float) -> None:
        parts = [f"{self.updates:,} updates"]
        for topic, age in list(self._topics.items())[:_TOPICS_ON_A_LINE]:
            mean = "" if age.mean is None else f", mean {in_milliseconds(age.mean)} ms"
            parts.append(
                f"{printable(topic)} age {in_milliseconds(now - age.born)} ms{mean}".strip()
            )
        if self.rejected:
            hint = "raise --max-senders" if self.turned_away else "is the key the same?"
            parts.append(f"{self.rejected:,} packets rejected ({hint})")
        tell("; ".join(parts))

    def show_summary(self, output: Output) -> None:
        output.say(f"Received {self.updates:,} updates, and rejected {self.rejected:,} packets.")
        for topic, mean in self._means().items():
            of_topic = f" of {printable(topic)}" if topic else ""
            output.say(f"The mean age{of_topic} was {in_milliseconds(mean)} ms.")

    def as_data(self) -> dict[str, Any]:
        means = self._means()
        return {
            "updates": self.updates,
            "rejected_packets": self.rejected,
            "average_age_seconds": sum(means.values()) / len(means) if means else None,
            "topics": [{"topic": name, "average_age_seconds": age} for name, age in means.items()],
        }

    def _means(self) -> dict[str, float]:
        return {topic: age.mean for topic, age in self._topics.items() if age.mean is not None}
