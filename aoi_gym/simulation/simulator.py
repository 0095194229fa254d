"""`simulate`: the seeded cross-check of `evaluate`."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np
from scipy.special import stdtrit

from aoi_gym.draws import COIN, STRIDE, Source, counter_after, new_counter
from aoi_gym.link import Link, require_link
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.query import warn_if_trained_elsewhere
from aoi_gym.simulation.ordered import OrderedPlayer, new_player
from aoi_gym.simulation.pieces import draw_update, gather, uniform
from aoi_gym.simulation.player import Arrivals, Player
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.compiled import in_place
from aoi_gym.support.errors import AccuracyWarning, LimitError

MAX_SLOTS = 10**12
_BATCHES = 32
_CHUNK = 2**18
FEWEST_DELIVERIES = 5  # in every batch, for the batches to count as independent


class Difference(NamedTuple):
    mean: float
    interval: tuple[float, float]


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

    link: Link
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
        mine, theirs = ((run.link, run.slots, run.seed) for run in (self, other))
        if mine != theirs:
            raise ValueError(
                f"a difference needs one link, length and seed, got {mine} and {theirs}"
            )
        mean = self.average_cost - other.average_cost
        with np.errstate(invalid="ignore"):
            differences = self._batch_means - other._batch_means
        alike = (differences == 0) & (self._batch_events == other._batch_events).all(axis=1)
        if alike.any():
            warnings.warn(
                f"the two policies acted alike in {alike.sum()} of the {len(alike)} batches, so "
                "their difference rests on too few events for its interval to be trusted; "
                "simulate more slots, or use evaluate",
                AccuracyWarning,
                stacklevel=2,
            )
        return Difference(mean, batch_interval(mean, differences, self.confidence))


@overload
def simulate(
    policy: Mapping[str, Any],
    link: Link,
    slots: int = ...,
    seed: int = ...,
    confidence: float = ...,
    *,
    deterministic: bool = ...,
    in_order: bool = ...,
) -> dict[str, Simulation]: ...
@overload
def simulate(
    policy: Any,
    link: Link,
    slots: int = ...,
    seed: int = ...,
    confidence: float = ...,
    *,
    deterministic: bool = ...,
    in_order: bool = ...,
) -> Simulation: ...
def simulate(
    policy: Any,
    link: Link,
    slots: int = 10**6,
    seed: int = 0,
    confidence: float = 0.95,
    *,
    deterministic: bool = True,
    in_order: bool = False,
) -> Simulation | dict[str, Simulation]:
    """Run `policy` on the arrivals that `env.reset(seed=seed)` would give.

    Args:
        policy: As for `evaluate`, or one with memory. A dict of them runs on identical arrivals.
        link: The link to run on. For a `MultiSourceLink` the result also has `source_ages`.
        slots: The length of the one run.
        seed: Fixes the arrivals, and the draws of a randomised policy.
        confidence: The level of the intervals.
        deterministic: False plays a model as it acts when it samples its actions.
        in_order: Ask once for each decision, as it falls due, so that a function may keep state
            or draw its own actions. That is far slower. Recurrent and frame-stacked models are
            always played so.

    Returns:
        The run's figures; for a dict, a dict of them.

    Raises:
        ValueError: The policy keeps state or draws its own actions, and `in_order` is not set.
        LimitError: There are too many slots.

    Warns:
        AccuracyWarning: There were too few deliveries for the interval to be trusted.
    """
    layout = Layout.of(require_link(link))
    edges, seed = batch_edges(slots, confidence), whole_number("seed", seed, least=0)
    slots = int(edges[-1])
    named = policy if isinstance(policy, Mapping) else {"the policy": policy}
    for rule in named.values():
        warn_if_trained_elsewhere(rule, link)
    players = [
        new_player(rule, layout, slots, seed, deterministic, in_order) for rule in named.values()
    ]
    sums = _play_batches(players, link, edges, seed)

    results = {}
    for name, (ages, cost, sent, delivered, preempted) in zip(named, sums, strict=True):
        mean, means = float(cost.sum()) / slots, cost / np.diff(edges)
        if (fewest := int(delivered.min())) < FEWEST_DELIVERIES:
            warnings.warn(
                f"{name} delivered only {fewest} updates in one of the {len(means)} batches, so "
                "its interval cannot be trusted; simulate more slots, or use evaluate",
                AccuracyWarning,
                stacklevel=2,
            )
        elif link.penalty != "age":
            warn_of_rare_penalties(name, cost - link.price * sent, stacklevel=3)
        results[name] = Simulation(
            link, float(ages.sum()) / slots, batch_interval(mean, means, confidence), slots, seed,
            confidence, int(delivered.sum()), int(preempted.sum()), means,
            np.column_stack((delivered, preempted)), mean, float(sent.sum()) / slots,
        )  # fmt: skip
    return results if isinstance(policy, Mapping) else results["the policy"]


def batch_edges(slots: int, confidence: float) -> Array:
    if (slots := whole_number("slots", slots)) > MAX_SLOTS:
        raise LimitError(f"slots may be at most {MAX_SLOTS:,}, got {slots}; use evaluate")
    if not 0 < real_number("confidence", confidence) < 1:
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, got {confidence}")
    return np.unique(np.arange(_BATCHES + 1) * slots // _BATCHES)


def warn_of_rare_penalties(name: str, penalties: Array, stacklevel: int) -> None:
    """If the batches' sums are far from the bell shape that the interval assumes."""
    most = penalties.max()
    if not (penalties.min() > 1e-9 * most and most < 4 * np.median(penalties)):
        warnings.warn(
            f"the penalties of {name} come from a few rare stretches, if any, so its interval "
            "cannot be trusted; simulate more slots, or use evaluate",
            AccuracyWarning,
            stacklevel=stacklevel,
        )


def _play_batches(
    players: list[Player | OrderedPlayer], link: Link, edges: Array, seed: int
) -> Array:
    """[player, figure, batch]: the summed age and cost, slots sent, deliveries and preemptions."""
    source = Source.of(link)
    if not link.hidden:  # the draws only pass outcomes through, so number the sizes
        source.sizes[:, 1:] = np.searchsorted(link.sizes.support, source.sizes[:, 1:])
    counter, wait = new_counter(np.random.default_rng(seed)), 0
    space = Arrivals(*(np.empty(_CHUNK, kind) for kind in (np.int64, np.int64, np.int64, float)))
    flags, sums = np.empty(_CHUNK, bool), np.zeros((len(players), 5, len(edges) - 1))
    for batch in range(len(edges) - 1):
        for start in range(edges[batch], edges[batch + 1], _CHUNK):
            end = min(start + _CHUNK, int(edges[batch + 1]))
            at = np.uint64(counter_after(counter, start))
            count, wait = _draw_arrivals(*source, at, wait, start, end, space, flags)
            arrivals = Arrivals(*(column[:count] for column in space[:4]))
            if link.hidden:
                arrivals.columns[:] = 0
            for own, player in zip(sums, players, strict=True):
                run = player.play(arrivals, end)
                cost = run.cost(link.penalty, link.price)
                own[:, batch] += (run.summed_age, cost, run.sent, run.deliveries, run.preemptions)
    return sums


@in_place
def _draw_arrivals(
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    shown: int,
    counter: np.uint64,
    wait: int,
    start: int,
    end: int,
    out: Arrivals,
    flags: Array,
) -> tuple[int, int]:
    """Fill `out` for slots [start, end). Returns the count, and the wait left for the next call."""
    slots, columns, secrets, coins, _ = out
    if filled < 1:
        arrives = flags[: end - start]
        for offset in range(len(arrives)):
            arrives[offset] = uniform(counter + np.uint64(offset) * STRIDE) < filled
        count = gather(arrives, slots)
    else:
        count = 0
        while wait < end - start:
            slots[count] = wait
            wait += 1 + draw_update(sizes, gaps, loss, shown, counter + np.uint64(wait) * STRIDE)[2]
            count += 1
        wait -= end - start
    for index in range(count):
        own = counter + np.uint64(slots[index]) * STRIDE
        columns[index], secrets[index], _ = draw_update(sizes, gaps, loss, shown, own)
    for index in range(count):
        coins[index] = uniform(counter + np.uint64(slots[index]) * STRIDE + COIN)
        slots[index] += start
    return count, wait


def batch_interval(mean: float, batch_means: Array, confidence: float) -> tuple[float, float]:
    count = len(batch_means)
    if count < 2 or not abs(mean) < 1e150:
        return -math.inf, math.inf
    error = float(batch_means.std(ddof=1)) / math.sqrt(count)
    half = float(stdtrit(count - 1, (1 + confidence) / 2)) * error
    return mean - half, mean + half
