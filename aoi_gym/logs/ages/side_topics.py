"""Topics that are no stream of updates, and whose ages would swamp the mean."""

import re
import warnings

import numpy as np

from aoi_gym.logs.ages.log import Log
from aoi_gym.support.files import listed

# What ROS and MQTT brokers publish about themselves.
_HOUSEKEEPING = re.compile(
    r"(.*/)(rosout|rosout_agg|parameter_events|transition_event|diagnostics|diagnostics_agg)"
    r"|/events/(write|read)_split|\$SYS/.*"
)
_LATCHED = re.compile(r".*/(tf_static|robot_description)")
_AT_ONCE_SECONDS = 1.0


def without_side_topics(log: Log) -> tuple[Log, tuple[str, ...]]:
    """The other rows, and the topics that were set aside. If all are such, all stay."""
    topics, kinds = log.rows_by_topic(), {}
    began = np.fmin.reduce(log.received)
    for topic, rows in topics.items():
        if _HOUSEKEEPING.fullmatch(topic):
            kinds[topic] = "housekeeping"
        elif _LATCHED.fullmatch(topic) or _was_kept_from_before(log.rows(rows), began):
            kinds[topic] = "latched"
    if len(kinds) in (0, len(topics)):
        return log, ()
    warnings.warn(
        f"left out of the age: {listed(f'{topic!r} ({kind})' for topic, kind in kinds.items())}. "
        "To measure one, name it with --where topic=",
        stacklevel=1,
    )
    kept = np.concatenate([rows for topic, rows in topics.items() if topic not in kinds])
    return log.rows(np.sort(kept)), tuple(kinds)


def _was_kept_from_before(log: Log, began: float) -> bool:
    """Most of its messages are older than the recording, and came at once as that began."""
    old = log.received[(log.sent < began - _AT_ONCE_SECONDS) & ~np.isnan(log.received)]
    if 2 * len(old) < len(log.sent):
        return False
    return bool(np.ptp(old) < _AT_ONCE_SECONDS and old.min() < began + 5 * _AT_ONCE_SECONDS)
