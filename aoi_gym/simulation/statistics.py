"""A simulation's figures and intervals, from its sums over consecutive batches of slots."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from aoi_gym.policies.base import InOrder
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.moved import upgraded_by

MAX_SLOTS = 10**12
_BATCHES = 32
_FEWEST_DELIVERIES = 5  # in every batch, for the batches to count as independent


class Difference(NamedTuple):
    mean: float
    interval: tuple[float, float]


class Settings(NamedTuple):
    """Those of `aoi_gym.simulate`."""

    slots: int
    seed: int = 0
    confidence: float = 0.95
    deterministic: bool = True
    in_order: InOrder = False


@dataclass(frozen=True)
class Simulation:
    """One run from a reset.

    Attributes:
        link, slots, seed, confidence: As they were asked for.
        average_age, average_cost: The means over the run's slots.
        deliveries, preemptions: Their numbers in the run.
        interval: A confidence interval for the long-run average cost, which by default is the
            age. It is from the means of 32 consecutive batches, which allows for autocorrelation.
        airtime: The share of slots that sent.
    """

    __setstate__ = upgraded_by("age_as_cost")

    link: Any
    average_age: float
    interval: tuple[float, float]
    slots: int
    seed: int
    confidence: float
    deliveries: int
    preemptions: int
    _batch_means: Array = field(repr=False, compare=False)
    _batch_events: Array = field(repr=False, compare=False)
    average_cost: float
    airtime: float

    def minus(self, other: "Simulation") -> Difference:
        """This cost less the other's, with the narrow interval that identical arrivals allow.

        Raises:
            ValueError: The runs differ in link, length or seed.

        Warns:
            AccuracyWarning: The policies acted differently too seldom for the interval to hold.
        """
        return paired_difference(self, other)


def paired_difference(run: Any, other: Any) -> Difference:
    """Of two runs that have the fields which `Batches.figures` gives, and a `link`."""
    mine, theirs = ((each.link, each.slots, each.seed) for each in (run, other))
    if mine != theirs:
        raise ValueError(f"a difference needs one link, length and seed, got {mine} and {theirs}")
    mean = run.average_cost - other.average_cost
    with np.errstate(invalid="ignore"):
        differences = run._batch_means - other._batch_means
    alike = (differences == 0) & (run._batch_events == other._batch_events).all(axis=1)
    if alike.any():
        warnings.warn(
            f"the two policies acted alike in {alike.sum()} of the {len(alike)} batches, so "
            "their difference rests on too few events for its interval to be trusted; "
            "simulate more slots, or use evaluate",
            AccuracyWarning,
            stacklevel=3,
        )
    return Difference(mean, mean_interval(mean, differences, run.confidence))


def checked_run(slots: int, seed: int, confidence: float) -> tuple[int, int]:
    """The slots and the seed, as integers."""
    slots, seed = whole_number("slots", slots), whole_number("seed", seed, least=0)
    if slots > MAX_SLOTS:
        raise LimitError(f"slots may be at most {MAX_SLOTS:,}, got {slots}; use evaluate")
    if not 0 < real_number("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, got {confidence}")
    return slots, seed


class Batches:
    """One policy's sums. A player adds to them, and `figures` then gives the result.

    Attributes:
        edges: The first slot of each batch, and the end.
        ages: By source, summed over the whole run.
        costs, sent, preemptions: By batch.
        deliveries: By batch and source.
    """

    def __init__(self, slots: int, seed: int, confidence: float, sources: int = 1) -> None:
        self.slots, self.seed = checked_run(slots, seed, confidence)
        self.confidence = confidence
        self.edges = np.unique(np.arange(_BATCHES + 1) * self.slots // _BATCHES)
        count = len(self.edges) - 1
        self.costs, self.sent, self.preemptions = np.zeros((3, count))
        self.ages, self.deliveries = np.zeros(sources), np.zeros((count, sources), np.int64)

    def figures(self) -> dict[str, Any]:
        """The fields of a `Simulation`, but for its link."""
        mean, means = float(self.costs.sum()) / self.slots, self.costs / np.diff(self.edges)
        return {
            "average_age": float(self.ages.mean()) / self.slots,
            "interval": mean_interval(mean, means, self.confidence),
            "slots": self.slots,
            "seed": self.seed,
            "confidence": self.confidence,
            "deliveries": int(self.deliveries.sum()),
            "preemptions": int(self.preemptions.sum()),
            "_batch_means": means,
            "_batch_events": np.column_stack((self.deliveries.sum(axis=1), self.preemptions)),
            "average_cost": mean,
            "airtime": float(self.sent.sum()) / self.slots,
        }

    def warn_if_unreliable(self, senders: list[str], name: str, penalties: Array | None) -> None:
        """`senders` names who delivers, by source. `penalties` are None if they are the ages."""
        fewest, remedy = self.deliveries.min(axis=0), "simulate more slots, or use evaluate"
        if fewest.min() < _FEWEST_DELIVERIES:
            warnings.warn(
                f"{senders[fewest.argmin()]} delivered only {fewest.min()} updates in one of the "
                f"{len(self.costs)} batches, so its interval cannot be trusted; {remedy}",
                AccuracyWarning,
                stacklevel=5,  # the caller of aoi_gym.simulate
            )
        elif penalties is not None and not look_bell_shaped(penalties):
            warnings.warn(
                f"the penalties of {name} come from a few rare stretches, if any, so its interval "
                f"cannot be trusted; {remedy}",
                AccuracyWarning,
                stacklevel=5,  # the caller of aoi_gym.simulate
            )


def look_bell_shaped(sums: Array) -> bool:
    return bool(sums.min() > 1e-9 * sums.max() and sums.max() < 4 * np.median(sums))


def mean_interval(mean: float, batch_means: Array, confidence: float) -> tuple[float, float]:
    count = len(batch_means)
    if count < 2 or not abs(mean) < 1e150:
        return -math.inf, math.inf
    error = float(batch_means.std(ddof=1)) / math.sqrt(count)
    half = float(stdtrit(count - 1, (1 + confidence) / 2)) * error
    return float(mean - half), float(mean + half)
