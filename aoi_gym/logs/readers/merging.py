"""Rows that follow each other closely, as the packets of one update do."""

from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array


class Runs:
    """Of rows in order of time: the runs of one topic whose gaps are at most `within`.

    Attributes:
        firsts: The first row of each run, in order of time.
    """

    def __init__(self, times: Array, topics: Array | None, within: float) -> None:
        numbers = np.zeros(len(times), int)
        if topics is not None:
            numbers = np.unique(topics, return_inverse=True)[1]
        self._by_topic = order = np.argsort(numbers, kind="stable")
        is_apart = (np.diff(times[order]) > within) | (np.diff(numbers[order]) != 0)
        self._begins = np.flatnonzero(np.append(True, is_apart))
        self._in_time = np.argsort(order[self._begins])
        self.firsts = order[self._begins][self._in_time]

    def reduce(self, operation: Any, values: Array) -> Array:
        """Each run's values under a NumPy function such as `np.add`."""
        return operation.reduceat(values[self._by_topic], self._begins)[self._in_time]
