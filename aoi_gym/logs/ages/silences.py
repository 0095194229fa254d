"""Stretches of a log in which nothing comes, or nothing is sent."""

import warnings

import numpy as np

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.logs.ages.log import Log
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning
from aoi_gym.support.files import listed

_MOST_PAUSES, _UPDATES_A_RUN = 10, 10
_USUAL_GAPS = 5  # a silence is longer than this many
_NOTABLE = 0.1  # of the mean age, or of the log's length


def roughly(seconds: float) -> str:
    return f"{seconds:,.0f} s" if seconds >= 9.5 else f"{seconds:.2g} s"


def is_a_silence(seconds: float, received: Array) -> bool:
    return bool(seconds > _USUAL_GAPS * np.ptp(received) / (len(received) - 1))


def pauses_in(sent: Array, curve: AgeCurve) -> tuple[tuple[float, ...], float | None]:
    """The few gaps in sending that are ten times any other, and the mean age between them."""
    gaps = np.diff(sent)
    longest = np.argsort(-gaps)[: min(_MOST_PAUSES, len(gaps) // _UPDATES_A_RUN) + 1]
    stands_out = np.flatnonzero(gaps[longest[:-1]] > 10 * gaps[longest[1:]])
    if len(stands_out) == 0:
        return (), None
    pauses = np.sort(longest[: stands_out[-1] + 1])
    teeth = np.unique(np.searchsorted(curve.born, sent[pauses], side="right") - 1)
    teeth = teeth[teeth >= 0]
    begins, ends = curve.times[teeth], np.append(curve.times, curve.end)[teeth + 1]
    area = curve.area_until(curve.end) - (curve.area_until(ends) - curve.area_until(begins)).sum()
    seconds = curve.seconds - (ends - begins).sum()
    if seconds <= 1e-9 or area / seconds > (1 - _NOTABLE) * curve.average:
        return (), None
    return tuple(gaps[pauses].tolist()), float(area / seconds)


def warn_of_unmeasured_time(log: Log, curves: dict[str, AgeCurve]) -> None:
    """The age is unknown before the first delivery, and after a topic's last row."""
    end = max(curve.end for curve in curves.values())
    late, early = {}, {}
    for topic, rows in log.rows_by_topic().items():
        if (curve := curves.get(topic)) is None:
            continue
        sent, received = log.sent[rows], log.received[rows]
        lost_first = sent[np.isnan(received) & (sent < curve.born[0])]
        received = received[~np.isnan(received)]
        if is_a_silence(seconds := curve.born[0] - lost_first.min(initial=curve.born[0]), received):
            late[topic] = seconds
        if (
            is_a_silence(seconds := end - curve.end, received)
            and seconds > _NOTABLE * curve.seconds
        ):
            early[topic] = seconds
    for which, silent in (("first", late), ("last", early)):
        if silent:
            topics = f" on {listed(map(repr, silent))}" if len(curves) > 1 else ""
            warnings.warn(
                f"nothing came{topics} in the {which} {roughly(min(silent.values()))}, and the age "
                "leaves that time out",
                AccuracyWarning,
                stacklevel=1,
            )
