"""Which topics a sender may have, and whose packet goes next."""

import math
from collections.abc import Iterable

from aoi_gym.net import wire
from aoi_gym.net.estimate import PathEstimate
from aoi_gym.net.topic import Topic
from aoi_gym.net.transfer import Transfer
from aoi_gym.support.checks import real_number
from aoi_gym.support.errors import LimitError

_LEAST_AGE = 1e-6  # so that weights and sizes rank new topics too


def most_urgent(
    active: dict[Topic, None], path: PathEstimate, now: float
) -> tuple[Topic, Transfer] | None:
    """The topic with the most weighted age for each byte that it still has to send.

    Those with nothing to send are taken out of `active`.
    """
    best, most = None, -math.inf
    for topic in list(active):
        if (transfer := topic.next_transfer(path)) is None:
            del active[topic]
            continue
        age = max(now - topic.sent_born, _LEAST_AGE)
        urgency = topic.weight * age / (transfer.unsent_bytes + 1)
        if urgency > most:
            best, most = (topic, transfer), urgency
    return best


def stalest_small_update(active: Iterable[Topic]) -> tuple[Topic, Transfer] | None:
    """Of those that wait and fit one packet."""
    fitting = [
        (topic, topic.waiting)
        for topic in active
        if topic.waiting is not None and topic.waiting.count == 1 and topic.may_start_newest()
    ]
    return min(fitting, key=lambda pair: pair[0].sent_born, default=None)


def require_room_for(name: str, topics: int) -> None:
    if not isinstance(name, str):
        raise TypeError(f"a topic must be text, got {name!r}")
    if len(name.encode()) > wire.MOST_TOPIC_BYTES:
        raise LimitError(
            f"a topic's name may have {wire.MOST_TOPIC_BYTES} bytes; shorten {name[:40]!r}..."
        )
    if topics >= wire.MOST_TOPICS:
        raise LimitError(
            f"a sender may have {wire.MOST_TOPICS} topics, and {name!r} is one more; "
            "join some, or use a second sender"
        )


def checked_weight(topic: str, value: float) -> float:
    if not 0 < real_number(f"the weight of {topic!r}", value) < math.inf:
        raise ValueError(f"the weight of {topic!r} must be above 0, got {value}")
    return float(value)
