"""A log with one time and a delay, or with one time and a round trip."""

import dataclasses
import warnings

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning


def with_delays(log: Log, delays: Array, role: str | None, is_echo: bool) -> Log:
    """`log.sent` holds the one time. `role` says if that is "sent" or "received", if known."""
    times, read = log.sent, dict(log.description)
    if np.isnan(delays).all():
        raise ValueError("the column of delays is empty, so nothing was received")
    if (role or _role_of(times, delays, is_echo)) == "sent":
        sent, received = times, times + delays
        read["delay_is"] = "received_column"
    elif np.isnan(delays).any():
        raise ValueError(
            f"{np.isnan(delays).sum():,} rows were received, but have no delay; remove them, or "
            "name the time with --sent-column if those are losses"
        )
    else:
        sent, received = times - delays, times
        read["delay_is"] = "sent_column"
        read["sent_column"], read["received_column"] = read["received_column"], read["sent_column"]
    acknowledged = None if is_echo else log.acknowledged
    return dataclasses.replace(
        log, sent=sent, received=received, acknowledged=acknowledged, description=read
    )


def _role_of(times: Array, delays: Array, is_echo: bool) -> str:
    """Sending is the steadier of the two, since the path adds its own jitter."""
    if np.isnan(delays).any() or np.ptp(delays) == 0 or len(times) < 3:
        return "sent"
    as_sent, as_received = (np.abs(np.diff(sent, 2)).mean() for sent in (times, times - delays))
    if min(as_sent, as_received) < 0.8 * max(as_sent, as_received):
        return "sent" if as_sent < as_received else "received"
    role = "sent" if is_echo else "received"
    warnings.warn(
        f"the time is taken to be when each update was {role}; name it with --sent-column or "
        "--received-column to confirm or change that",
        AccuracyWarning,
        stacklevel=1,
    )
    return role
