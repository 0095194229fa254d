"""When each update of a real system was sent and received."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.logs.readers.merging import Runs
from aoi_gym.support.arrays import Array

# The first line of what `aoi-gym receive` writes.
FORMAT, VERSION = "aoi-gym-log", 1
RECEIVER_COLUMNS = ("sent (s)", "received (s)", "size (bytes)", "skipped", "topic")


@dataclass(frozen=True)
class Log:
    """One entry an update. Times are seconds from the first row's sending, and NaN for never.

    Attributes:
        acknowledged: When the sender heard that it had arrived.
        sizes: In bytes.
        skipped: How many updates the log leaves out before each, since they never came.
        numbers: What may be sequence numbers.
        lists_losses: Whether an update that never came is sure to have a row.
        description: What was read, and how.
    """

    sent: Array
    received: Array
    acknowledged: Array | None = None
    sizes: Array | None = None
    topics: Array | None = None
    skipped: Array | None = None
    numbers: Array | None = None
    lists_losses: bool = False
    description: dict[str, Any] = field(default_factory=dict)

    def rows(self, chosen: Array) -> "Log":
        columns: dict[str, Any] = {
            name: cells[chosen]
            for name, cells in vars(self).items()
            if isinstance(cells, np.ndarray)
        }
        return dataclasses.replace(self, **columns)

    def merged(self, within: float) -> "Log":
        """Rows that were sent closely are one update, which arrives with the last of them."""
        runs = Runs(self.sent, self.topics, within)
        return dataclasses.replace(
            self.rows(runs.firsts),
            received=runs.reduce(np.maximum, self.received),
            acknowledged=None,
            numbers=None,
            sizes=None if self.sizes is None else runs.reduce(np.add, self.sizes),
        )

    def rows_by_topic(self) -> dict[str, Array]:
        if self.topics is None:
            return {"": np.arange(len(self.sent))}
        places: dict[str, list[int]] = {}
        for row, topic in enumerate(self.topics.tolist()):
            places.setdefault(topic, []).append(row)
        return {topic: np.array(rows) for topic, rows in places.items()}
