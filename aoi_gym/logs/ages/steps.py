"""Clocks that were set while the log was written. The rows are in the file's order."""

import dataclasses
import warnings

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.logs.readers.units import format_duration
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning

_NEAR = 5  # rows on each side of a step that must agree with it
_MOST_STEPS = 10  # more falls than these mean a file in no order
_LEAST_STEP_SECONDS = 0.1


def without_steps(log: Log, offset: float) -> Log:
    """Takes out the steps that can only be a clock's, and warns of them and of doubtful ones."""
    sent, received, findings = log.sent.copy(), log.received.copy(), list[str]()
    for rows in log.rows_by_topic().values():
        own_sent, own_received = sent[rows], received[rows]
        findings += _undo_falls(own_sent, own_received)
        findings += _undo_jump_in_delay(own_sent, own_received, offset)
        sent[rows], received[rows] = own_sent, own_received
    if not findings:
        return log
    others = f" ({len(findings) - 1:,} more like it, counting each topic)" if findings[1:] else ""
    warnings.warn(findings[0] + others, AccuracyWarning, stacklevel=1)
    acknowledged = None if log.acknowledged is None else log.acknowledged + sent - log.sent
    return dataclasses.replace(log, sent=sent, received=received, acknowledged=acknowledged)


def _undo_falls(sent: Array, received: Array) -> list[str]:
    """Both times go back, as when the ends share a clock. It changes them in place."""
    if len(sent) < 2 * _NEAR:
        return []
    latest_arrival = np.fmax.accumulate(received)
    both_fall = (np.diff(sent) < -_LEAST_STEP_SECONDS) & ~(received[1:] >= latest_arrival[:-1])
    falls = np.flatnonzero(both_fall) + 1
    if len(falls) > _MOST_STEPS:
        return []
    findings = []
    for row in falls.tolist():
        if not _is_a_new_course(sent, row, len(falls)):
            continue
        if abs(sent[row] - sent[0]) < (sent[row - 1] - sent[0]) / 20:
            findings.append(
                f"the times start again after {_rounded(sent[row - 1] - sent[0])}, and all rows "
                "are read as one stream. If they are of several runs, split the file there"
            )
            break
        step = sent[row - 1] + np.median(np.diff(sent)) - sent[row]
        delays = received - sent
        if not _same_floor(delays[row:], delays[:row][delays[:row] > -step / 2], step):
            continue
        is_after = (np.arange(len(sent)) >= row) | (delays < _floor(delays[row:]) - step / 2)
        received[is_after] += step
        sent[row:] += step
        findings.append(
            f"the clock steps back by {_rounded(step)}, {_rounded(sent[row] - sent[0])} into the "
            "log, or a new run begins there. The times after it are moved, so that they carry on"
        )
    return findings


def _is_a_new_course(sent: Array, row: int, falls: int) -> bool:
    """It runs through the same times again, or far from them. Misplaced rows only fill a hole."""
    if not _NEAR <= row <= len(sent) - _NEAR:
        return False
    is_later_row = np.argsort(sent, kind="stable") >= row
    interleaves = np.count_nonzero(np.diff(is_later_row)) > 4 * falls
    apart = sent[:row].min() - sent[row:].max()
    return bool(interleaves or apart > 2 * _NEAR * np.median(np.diff(sent)))


def _undo_jump_in_delay(sent: Array, received: Array, offset: float) -> list[str]:
    """One end's clock steps. It changes the times in place, unless a new route could be why."""
    arrived = np.flatnonzero(~np.isnan(received))
    delays = (received - sent)[arrived] - offset
    if (place := _place_of_a_jump(delays)) is None:
        return []
    before, after, row = _floor(delays[:place]), _floor(delays[place:]), arrived[place]
    jump, last = after - before, arrived[place - 1]
    when = _rounded(abs(sent[last] - sent[0]))
    pause = sent[row] - sent[last] - (row - last) * np.median(np.diff(sent))
    by_sender = abs(pause + jump) < abs(jump) / 4
    if min(before, after) >= 0 and not (by_sender and sent[row] < sent[last]):
        return [
            f"the least delay jumps by {_rounded(abs(jump))}, {when} into the log. If that is a "
            "step of a clock and no new route, measure one side of it with --start or --stop"
        ]
    if by_sender:
        sent[last + 1 + np.abs(np.diff(sent[last : row + 1])).argmax() :] += jump
    else:
        received[row:] -= jump
    if before < 0 <= after or 0 <= after < before:
        received += jump
    return [
        f"the {'sender' if by_sender else 'receiver'}'s clock steps by {_rounded(abs(jump))}, "
        f"{when} into the log. The step is taken out, so that both sides have one least delay"
    ]


def _place_of_a_jump(delays: Array) -> int | None:
    """Where the least delay goes at once from one level to another, and stays there."""
    if len(delays) < 4 * _NEAR:
        return None
    first, last = _floor(delays[:_NEAR]), _floor(delays[-_NEAR:])
    if abs(last - first) < _LEAST_STEP_SECONDS:
        return None
    low = np.flatnonzero(delays < (first + last) / 2)
    place = int(low[-1] + 1 if last > first else low[0])
    for side in (delays[:place], delays[place:]):
        if len(side) < 2 * _NEAR:
            return None
        stretches = np.array_split(side, min(len(side) // _NEAR, 10))
        parts = (side[:_NEAR], side[-_NEAR:], *stretches)
        if not all(_same_floor(part, side, abs(last - first)) for part in parts):
            return None
    return place


def _floor(delays: Array) -> float:
    return float(np.fmin.reduce(delays, initial=np.inf))


def _same_floor(some: Array, others: Array, step: float) -> bool:
    return abs(_floor(some) - _floor(others)) < step / 10


def _rounded(seconds: float) -> str:
    return format_duration(float(f"{seconds:.4g}"))
