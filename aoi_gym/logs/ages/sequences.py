"""Times that come as Python, NumPy or pandas values."""

from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.support.arrays import Array

_SECOND = np.timedelta64(1, "s")


def from_sequences(sent: Any, received: Any) -> Log:
    (sent, kind), (received, other_kind) = _as_array(sent), _as_array(received)
    if sent.ndim != 1 or sent.shape != received.shape or len(sent) == 0:
        raise ValueError(
            f"need one received time for each sent one, got the shapes {sent.shape} and "
            f"{received.shape}; write None for a lost update"
        )
    if not np.isfinite(sent).all():
        raise ValueError(f"every update needs a sent time, got {sent[~np.isfinite(sent)][0]}")
    if not np.isfinite(received).any():
        raise ValueError("nothing was received, so there is no age")
    if kind != other_kind:
        raise ValueError(
            f"the sent times are {kind} and the received ones {other_kind}; give both in one form"
        )
    second, origin = 1.0 if kind == "numbers" else _SECOND, sent.min()
    arrivals = np.where(np.isfinite(received), (received - origin) / second, np.nan)
    return Log((sent - origin) / second, arrivals, lists_losses=True)


def _as_array(times: Any) -> tuple[Array, str]:
    """Floats, or NumPy's dates or durations; and what they are, in words."""
    array = np.asarray(times)
    if array.dtype == object and array.ndim == 1:
        values = [None if _is_missing(value) else value for value in array]
        first = next((value for value in values if value is not None), None)
        if isinstance(first, datetime) and first.tzinfo is not None:
            in_utc = [value and value.astimezone(UTC).replace(tzinfo=None) for value in values]
            return np.array(in_utc, "datetime64[us]"), "dates with a time zone"
        is_date = isinstance(first, datetime | np.datetime64)
        is_duration = isinstance(first, timedelta | np.timedelta64)
        array = np.array(
            values, "datetime64" if is_date else "timedelta64" if is_duration else float
        )
    kind = {"M": "dates", "m": "durations"}.get(array.dtype.kind)
    return (array.astype(float), "numbers") if kind is None else (array, kind)


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)  # NaN and NaT
    except TypeError:  # pandas' NA is neither true nor false
        return True
