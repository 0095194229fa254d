"""Losses that a log shows only as gaps in its sequence numbers."""

import dataclasses

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.support.arrays import Array


def with_skipped(log: Log, is_filtered: bool) -> Log:
    """Unchanged unless each topic's numbers plainly count its updates, or none is missing."""
    if log.numbers is None or log.skipped is not None:
        return log
    skipped = _skipped(log.numbers, log.sent, may_be_shared=False)
    if skipped is not None and not skipped.any():
        return dataclasses.replace(log, skipped=skipped)
    skipped, topics = np.zeros(len(log.sent)), log.rows_by_topic()
    if len(topics) > 1 and len(np.unique(log.numbers)) == len(log.numbers):
        return log  # one count for all topics does not say whose update is missing
    for rows in topics.values():
        if (own := _skipped(log.numbers[rows], log.sent[rows], is_filtered)) is None:
            return log
        skipped[rows] = own
    return dataclasses.replace(log, skipped=skipped)


def _skipped(numbers: Array, sent: Array, may_be_shared: bool) -> Array | None:
    """For each row, how many numbers are missing before it."""
    if len(numbers) < 2:
        return np.zeros(len(numbers))
    order = np.lexsort((numbers, sent))
    steps, gaps = np.diff(numbers[order]), np.diff(sent[order])
    is_next = steps == 1
    if (steps % 1).any() or is_next.mean() < 0.1 or (steps < 0).mean() > 0.05:
        return None
    period = gaps[is_next].mean()
    # A leap that had no time to happen is a new start.
    is_gap = (steps > 1) & ((steps - 10) * period <= 10 * gaps)
    # Numbers that went to the rows of another flow take up no time in this one.
    if may_be_shared and gaps[is_gap].sum() < 0.8 * period * steps[is_gap].sum():
        return None
    skipped = np.zeros(len(numbers))
    skipped[order[1:]] = np.where(is_gap, steps - 1, 0)
    return skipped
