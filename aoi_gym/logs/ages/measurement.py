"""A real system's age, and the three parts that it is made of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.logs.ages.curve import AgeCurve
from aoi_gym.logs.ages.log import Log
from aoi_gym.logs.ages.silences import is_a_silence, pauses_in
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

QUANTILES = (0.5, 0.9, 0.95, 0.99)
PARTS = ("seldom", "least_delay", "rest")
_MOST_SKIPPED = 20_000_000


@dataclass(frozen=True)
class Measurement:
    """The age from the first delivery to the last. With topics, ages are means over them.

    If sending goes on for long after the last delivery, the age runs to the last sending.

    Attributes:
        average_age_seconds: The mean over time.
        average_peak_age_seconds: The mean of the ages just before each fall.
        largest_age_seconds: The greatest age, in any topic.
        quantiles_seconds: By level: the age that this share of the time does not exceed.
        exceeds_deadline: The share of the time above the deadline, if one was given.
        parts_seconds: They add up to the mean. `seldom` is what would remain if every update
            arrived at once. `least_delay` is the quickest update's. `rest` comes from queues,
            losses and long updates, and is the most that a better sender could save.
        updates, lost, outdated: How many were sent, never came, and came after a newer one.
        curves: Each topic's age over time.
        topics: Each one's own measurement; empty unless there are several.
        offset_bounds_seconds: From round trips: how far ahead the receiver's clock can be.
        rate_bits_a_second: An estimate of the path's, if the log has sizes.
        description: What was read, and how.
        losses_known: False if the log has no way to show a loss. Then `lost` counts too few.
        silent_seconds: For how long nothing came at the end while updates were sent; or 0.
        pauses_seconds: The lengths of the few long pauses in sending, as between two runs.
        age_within_runs_seconds: The mean without those pauses; None if there are none.
        is_of_echo: Whether it is the age of the replies at the sender, from round trips.
        set_aside: The latched and housekeeping topics, which no figure includes.
    """

    average_age_seconds: float
    average_peak_age_seconds: float
    largest_age_seconds: float
    quantiles_seconds: dict[float, float]
    exceeds_deadline: float | None
    parts_seconds: dict[str, float]
    updates: int
    lost: int
    outdated: int
    curves: dict[str, AgeCurve] = field(repr=False)
    topics: dict[str, "Measurement"] = field(default_factory=dict, repr=False)
    offset_bounds_seconds: tuple[float, float] | None = None
    rate_bits_a_second: float | None = None
    description: dict[str, Any] = field(default_factory=dict, repr=False)
    losses_known: bool = True
    silent_seconds: float = 0.0
    pauses_seconds: tuple[float, ...] = ()
    age_within_runs_seconds: float | None = None
    is_of_echo: bool = False
    set_aside: tuple[str, ...] = ()

    @property
    def largest_part(self) -> str:
        """The key of the part to work on."""
        return max(PARTS, key=self.parts_seconds.__getitem__)


def of_one_topic(topic: str, log: Log, deadline: float | None) -> Measurement | None:
    """None without two deliveries at different times. The rows are in the order of sending."""
    arrived = ~np.isnan(log.received)
    received, born = log.received[arrived], log.sent[arrived]
    if len(received) == 0 or received.min() == received.max():
        return None
    sent, least_delay = _all_sending_times(log), float((received - born).min())
    silence = float(sent[-1] - received.max())
    ends_silent = sent[-1] > born[-1] and is_a_silence(silence, received)
    curve = AgeCurve(received, born, end=sent[-1] if ends_silent else None)
    pauses, within_runs = pauses_in(sent, curve)
    ideal = AgeCurve(sent + least_delay, sent, end=curve.end)
    ideal_area = ideal.area_until(curve.end) - ideal.area_until(curve.start)
    ideal_age = min(float(ideal_area) / curve.seconds, curve.average)
    parts = (ideal_age - least_delay, least_delay, curve.average - ideal_age)
    return Measurement(
        average_age_seconds=curve.average,
        average_peak_age_seconds=curve.average_peak,
        largest_age_seconds=curve.largest,
        quantiles_seconds={level: curve.quantile(level) for level in QUANTILES},
        exceeds_deadline=None if deadline is None else curve.exceeds(deadline),
        parts_seconds=dict(zip(PARTS, parts, strict=True)),
        updates=len(sent),
        lost=len(sent) - len(received),
        outdated=len(received) - len(curve.times),
        curves={topic: curve},
        silent_seconds=silence if ends_silent else 0.0,
        pauses_seconds=pauses,
        age_within_runs_seconds=within_runs,
    )


def over_topics(topics: dict[str, Measurement]) -> Measurement:
    each = list(topics.values())
    if len(each) == 1:
        return each[0]

    def mean(values: Any) -> float:
        return float(np.mean(list(values)))

    pauses = max((one.pauses_seconds for one in each), key=sum)
    within_runs = mean(one.age_within_runs_seconds or one.average_age_seconds for one in each)
    late = [one.exceeds_deadline for one in each]
    return Measurement(
        average_age_seconds=mean(one.average_age_seconds for one in each),
        average_peak_age_seconds=mean(one.average_peak_age_seconds for one in each),
        largest_age_seconds=max(one.largest_age_seconds for one in each),
        quantiles_seconds={q: mean(one.quantiles_seconds[q] for one in each) for q in QUANTILES},
        exceeds_deadline=None if None in late else mean(late),
        parts_seconds={part: mean(one.parts_seconds[part] for one in each) for part in PARTS},
        updates=sum(one.updates for one in each),
        lost=sum(one.lost for one in each),
        outdated=sum(one.outdated for one in each),
        curves={topic: one.curves[topic] for topic, one in topics.items()},
        topics=topics,
        silent_seconds=max(one.silent_seconds for one in each),
        pauses_seconds=pauses,
        age_within_runs_seconds=within_runs if pauses else None,
    )


def estimated_rate(log: Log) -> float | None:
    """The bits that arrived, over the time that they took beyond the least delay and the queue."""
    if log.sizes is None:
        return None
    known = log.rows(np.flatnonzero(~np.isnan(log.received + log.sizes)))
    if len(known.sent) < 2 or known.sizes is None:
        return None
    order = np.argsort(known.received)
    received, sent = known.received[order], known.sent[order]
    began = np.maximum(sent[1:] + (received - sent).min(), received[:-1])
    busy = float((received[1:] - began).sum())
    return float(8 * known.sizes[order][1:].sum() / busy) if busy > 1e-6 else None


def _all_sending_times(log: Log) -> Array:
    """Some logs only count the updates that never came. They are spread evenly."""
    if log.skipped is None:
        return log.sent
    places = np.cumsum(np.append(0, np.nan_to_num(log.skipped[1:]) + 1))
    if places[-1] > _MOST_SKIPPED:
        raise LimitError(
            f"the log counts {places[-1]:,.0f} updates, and the limit is {_MOST_SKIPPED:,}; "
            "choose a stretch with --start and --stop"
        )
    return np.interp(np.arange(places[-1] + 1), places, log.sent)
