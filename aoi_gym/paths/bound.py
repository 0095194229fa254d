"""A bound for any sender on a path: the ideal link's hindsight, plus the delay."""

import dataclasses

import numpy as np

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.paths.replaying import Course, PathReplay
from aoi_gym.traces.capture import Capture
from aoi_gym.traces.hindsight_optimum import hindsight

_SLOTS = 10_000  # in true time their number changes no result


def bound(capture: Capture, course: Course) -> PathReplay:
    """Each topic has the link to itself, with no overhead and no loss."""
    curves, path = {}, course.path
    for topic, (first, last) in course.traffic.spans().items():
        rows = slice(None) if capture.topics is None else capture.topics == topic
        ticks, amounts = capture.ticks[rows], capture.amounts[rows]
        if ticks[0] > 0:  # a varying link's clock begins with the capture
            ticks, amounts = np.append(0, ticks), np.append(amounts.min(), amounts)
        alone = dataclasses.replace(capture, ticks=ticks, amounts=amounts, topics=None)
        slot = int(ticks[-1]) * capture.tick_seconds / _SLOTS
        trace = alone.to_trace(slot, path.rate, true_time=True)
        tick = float(slot) / trace.timeline.ticks_a_slot
        received, ages = tick * hindsight(trace, buffer=True).fresh[1:].T
        born = received - ages
        is_real = born >= first - tick
        curves[topic] = AgeCurve(
            received=np.append(first, received[is_real] + path.delay),
            born=np.append(first, born[is_real]),
            end=last,
        )
    return PathReplay(curves, course.shares, None)
