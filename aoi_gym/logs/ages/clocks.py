"""The two ends' clocks: applying an offset, and noticing that one is needed."""

import warnings

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.logs.readers.units import Quantity, parse_duration
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning

_STRETCHES, _FEWEST_A_STRETCH = 10, 4
_NOTABLE = 0.01  # of the mean age
_FASTEST_DRIFT = 1e-3  # no crystal is further off
_IMPLAUSIBLE_DELAY_SECONDS = 5.0
_ROUNDING_SECONDS = 1e-9
_A_YEAR = 365.25 * 86_400


def parse_offset(offset: Quantity | None) -> tuple[float, float]:
    """In seconds, at the first update and at the last, from "-5ms" or "-5ms..20ms"."""
    if offset is None or not isinstance(offset, str):
        return (float(offset or 0),) * 2

    def signed(text: str) -> float:
        size = parse_duration("--offset", text.strip().lstrip("+-"), may_be_zero=True)
        return float(-size if text.strip().startswith("-") else size)

    first, _, last = offset.partition("..")
    return signed(first), signed(last or first)


def offsets_at(sent: Array, offset: tuple[float, float]) -> Array:
    return np.interp(sent, (sent.min(), sent.max()), offset)


def offset_bounds(log: Log) -> tuple[float, float] | None:
    """An update arrives after it was sent, and before its acknowledgement is back."""
    if log.acknowledged is None or np.isnan(log.received - log.acknowledged).all():
        return None
    return float(np.nanmax(log.received - log.acknowledged)), float(
        np.nanmin(log.received - log.sent)
    )


def check_clocks(log: Log, offset: tuple[float, float], mean_age: float) -> None:
    """`log` has the times as they were read, in the order of sending."""
    arrived = ~np.isnan(log.received)
    offsets = offsets_at(log.sent, offset)
    sent, delays = log.sent[arrived], (log.received - log.sent - offsets)[arrived]
    bounds, least = offset_bounds(log), float(delays.min())
    if bounds is None and abs(least) > _A_YEAR:
        raise ValueError(_of_unrelated_clocks(log, least))
    remedy = f"give --offset {_text(sum(offset) / 2 + least)} or less"
    if bounds is not None and bounds[0] <= bounds[1]:
        remedy = (
            f"the round trips put --offset between {_text(bounds[0])} and {_text(bounds[1])}, so "
            f"try --offset {_text(sum(bounds) / 2)}"
        )
    is_negative = delays < -_ROUNDING_SECONDS
    if 0 < is_negative.sum() <= len(delays) / 100 and -least > np.median(delays):
        _warn(
            f"{int(is_negative.sum()):,} of {len(delays):,} delays are negative, down to "
            f"{_text(least)}. So few come from a step of a clock or from bad rows, which no "
            "offset mends; leave them out with --start or --stop, or remove them"
        )
    elif is_negative.any():
        fault = (
            f"{int((delays < 0).sum()):,} of {len(delays):,} delays are negative, down to "
            f"{_text(least)}, so the receiver's clock is behind the sender's; {remedy}"
        )
        if mean_age <= 0:
            raise ValueError(f"{fault}. Or are the two columns or files swapped?")
        _warn(fault)
    elif log.acknowledged is not None and (log.received - offsets > log.acknowledged + 1e-9).any():
        advice = remedy if bounds and bounds[0] <= bounds[1] else "give --offset FIRST..LAST"
        _warn(f"some updates arrive after their acknowledgement, so the clocks differ; {advice}")
    elif bounds is None and least > max(_IMPLAUSIBLE_DELAY_SECONDS, 0.9 * mean_age):
        _warn(
            f"even the least delay is {_text(least)}. If the receiver's clock is that far ahead, "
            f"or in another time zone, give --offset {_text(offset[0] + least)} or a little less"
        )
    _check_drift(sent, delays, offset, mean_age)


def _of_unrelated_clocks(log: Log, least: float) -> str:
    found = f"the sent and the received times are {abs(least) / _A_YEAR:,.0f} years apart"
    if log.description.get("format") == "MCAP":
        return (
            f"{found}. With --use-sim-time, ros2 bag record logs by the simulation's clock, while "
            "publish times stay on the wall clock. No offset mends that; record without it"
        )
    return (
        f"{found}, so they count from different origins, as a date and a time since boot do. Log "
        "both by one kind of clock; or, if one column holds delays, name it with --delay-column"
    )


def _check_drift(sent: Array, delays: Array, offset: tuple[float, float], mean_age: float) -> None:
    """Queues come and go, so only a straight line under the least delays counts."""
    if len(sent) < _STRETCHES * _FEWEST_A_STRETCH or sent[-1] == sent[0]:
        return
    stretches = np.array_split(np.arange(len(sent)), _STRETCHES)
    quickest = [rows[delays[rows].argmin()] for rows in stretches]
    times, floor = sent[quickest] - sent[0], delays[quickest]
    slope, intercept = np.polyfit(times, floor, 1)
    change, scatter = slope * (sent[-1] - sent[0]), np.std(floor - slope * times - intercept)
    if abs(change) <= max(8 * scatter, _NOTABLE * abs(mean_age)):
        return
    remedy = f"--offset {_text(offset[0])}..{_text(offset[1] + change)}"
    found = f"the least delay drifts by {_text(change)} over the log"
    if slope > _FASTEST_DRIFT:
        _warn(
            f"{found}. That is most likely a queue that keeps growing, so a longer run would have "
            f"a greater age; if it is the clocks, give {remedy}"
        )
    else:
        _warn(f"{found} ({1e6 * slope:,.0f} parts in a million), as clocks do; give {remedy}")


def _text(seconds: float) -> str:
    """As --offset takes it."""
    if abs(seconds) >= 1:
        return f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"
    return f"{1000 * seconds:z.3f}".rstrip("0").rstrip(".") + "ms"


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=1)
