"""When a packet leaves a path's first-come queue. Each is asked in the order of sending."""

import math
from bisect import bisect_left, bisect_right
from fractions import Fraction

import numpy as np

from aoi_gym.traces.capacity import PACKET_BYTES, Capacity, Deliveries, Rates

_ROUNDING = 1e-6  # of a millisecond: a packet that comes at a listed instant may use it


class ConstantRate:
    def __init__(self, bits_a_second: Fraction) -> None:
        self._seconds_a_byte = float(8 / bits_a_second)
        self._free_at = 0.0

    def departure(self, size: int, now: float) -> float:
        self._free_at = max(self._free_at, now) + size * self._seconds_a_byte
        return self._free_at


class ListedRates:
    def __init__(self, rates: Rates) -> None:
        times = rates.ticks.astype(float) * float(rates.tick_seconds)
        bytes_a_second = rates.amounts.astype(float) * float(rates.amount_rate / 8)
        carried = np.append(0.0, np.cumsum(np.diff(times) * bytes_a_second[:-1]))
        self._times, self._rates = times.tolist(), bytes_a_second.tolist()
        self._carried = carried.tolist()
        self._used = 0.0  # of all the bytes that the link could carry since its start

    def departure(self, size: int, now: float) -> float:
        row = bisect_right(self._times, now) - 1
        passed = self._carried[row] + (now - self._times[row]) * self._rates[row]
        self._used = max(self._used, passed) + size
        row = max(bisect_left(self._carried, self._used) - 1, row)
        if self._rates[row] == 0:
            return math.inf
        return self._times[row] + (self._used - self._carried[row]) / self._rates[row]


class ListedInstants:
    def __init__(self, deliveries: Deliveries) -> None:
        self._milliseconds = deliveries.milliseconds.tolist()
        self._used = 0  # as above

    def departure(self, size: int, now: float) -> float:
        instants, period = self._milliseconds, self._milliseconds[-1]
        laps, within = divmod(max(1000 * now - _ROUNDING, 0), period)
        passed = int(laps) * len(instants) + bisect_left(instants, within)
        self._used = max(self._used, PACKET_BYTES * passed) + max(size, 1)
        laps, index = divmod((self._used - 1) // PACKET_BYTES, len(instants))
        return max((laps * period + instants[index]) / 1000, now)

    def rotate(self, rng: np.random.Generator, now: float) -> None:
        """Go on from another point of the instants that are still unused."""
        instants = self._milliseconds
        kept = max(bisect_right(instants, 1000 * now), -(-self._used // PACKET_BYTES), 1)
        if kept < len(instants):
            gaps = np.roll(np.diff(instants[kept - 1 :]), rng.integers(len(instants) - kept))
            instants[kept:] = (instants[kept - 1] + np.cumsum(gaps)).tolist()


def bottleneck_of(rate: Fraction | Capacity) -> ConstantRate | ListedRates | ListedInstants:
    if isinstance(rate, Deliveries):
        return ListedInstants(rate)
    return ListedRates(rate) if isinstance(rate, Rates) else ConstantRate(rate)
