"""The age's sawtooth in continuous time, and its figures in closed form."""

from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import probability


class AgeCurve:
    """The age at a receiver, in seconds. An update that is no newer than its last changes nothing.

    Args:
        received, born: Of each update that arrived, in any order. The curve begins at the first.
        end: When the curve ends; by default at the last arrival.

    Attributes:
        times, born: Of the updates that lowered the age, in order.
    """

    def __init__(self, received: Any, born: Any, end: float | None = None) -> None:
        received, born = np.asarray(received, float), np.asarray(born, float)
        order = np.lexsort((-born, received))
        received, born = received[order], born[order]
        self.start = float(received[0])
        self.end = float(received[-1]) if end is None else end
        is_newer = np.append(True, born[1:] > np.maximum.accumulate(born)[:-1])
        counts = is_newer & (received <= self.end)
        self.times, self.born = received[counts], born[counts]
        self._lengths = np.diff(self.times, append=self.end)
        self._youngest = self.times - self.born
        areas = self._lengths * (self._youngest + self._lengths / 2)
        self._area_before = np.append(0.0, np.cumsum(areas))

    @property
    def seconds(self) -> float:
        """How long the curve is."""
        return self.end - self.start

    @property
    def average(self) -> float:
        """The mean over time."""
        return float(self._area_before[-1] / self.seconds)

    @property
    def average_peak(self) -> float:
        """The mean of the ages just before each fall; the last age, if it never falls."""
        peaks = self._youngest + self._lengths
        return float(peaks[:-1].mean() if len(peaks) > 1 else peaks[0])

    @property
    def largest(self) -> float:
        """The greatest age."""
        return float((self._youngest + self._lengths).max())

    def at(self, times: Any) -> Array:
        """The age at each of these times."""
        return times - self.born[self._tooth_at(times)]

    def exceeds(self, deadline: float) -> float:
        """The share of the time in which the age is above `deadline`."""
        late = np.clip(self._youngest + self._lengths - deadline, 0, self._lengths)
        return float(late.sum() / self.seconds)

    def quantile(self, level: float) -> float:
        """The least age that a share `level` of the time does not exceed."""
        wanted = probability("the quantile's level", level) * self.seconds
        # The time spent below an age rises in straight lines, as teeth begin and end.
        youngest, lengths = self._youngest[self._lengths > 0], self._lengths[self._lengths > 0]
        corners = np.concatenate((youngest, youngest + lengths))
        order = np.argsort(corners, kind="stable")
        corners, teeth = corners[order], np.cumsum(np.where(order < len(youngest), 1, -1))
        time_below = np.append(0.0, np.cumsum(teeth[:-1] * np.diff(corners)))
        after = int(np.clip(np.searchsorted(time_below, wanted), 1, len(corners) - 1))
        between = slice(after - 1, after + 1)
        return float(np.interp(wanted, time_below[between], corners[between]))

    def area_until(self, times: Any) -> Array:
        """The area under the curve from its start to each of these times, or to its end."""
        times = np.clip(times, self.start, self.end)
        tooth = self._tooth_at(times)
        since = times - self.times[tooth]
        return self._area_before[tooth] + since * (self._youngest[tooth] + since / 2)

    def _tooth_at(self, times: Any) -> Array:
        return np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
