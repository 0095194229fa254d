"""`simulate` for any number of sources."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.simulation.simulator import (
    FEWEST_DELIVERIES,
    Simulation,
    batch_edges,
    batch_interval,
    warn_of_rare_penalties,
)
from aoi_gym.sources.asking import Asker, acting
from aoi_gym.sources.batch import Batch
from aoi_gym.sources.link import MultiSourceLink
from aoi_gym.sources.ranking import RankedPolicy, Ranking, choose
from aoi_gym.sources.slots import Tables, coin_of, play_slot
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place
from aoi_gym.support.errors import AccuracyWarning

_CHUNK = 2**24  # slots times sources in one call, so that Ctrl-C is heard
_COST, _SENT, _PREEMPTED = range(3)


@dataclass(frozen=True)
class JointSimulation(Simulation):
    """`Simulation` with each source's own average age. `average_age` is their plain mean."""

    source_ages: tuple[float, ...]


def simulate(
    policy: Any,
    link: MultiSourceLink,
    slots: int = 10**6,
    seed: int = 0,
    confidence: float = 0.95,
    *,
    deterministic: bool = True,
    in_order: bool = False,  # a policy that is not compiled is always asked in order
) -> JointSimulation | dict[str, JointSimulation]:
    runs = {}
    for name, own in policy.items() if isinstance(policy, Mapping) else [("the policy", policy)]:
        runs[name] = _run(name, acting(own, link, deterministic), link, slots, seed, confidence)
    return runs if isinstance(policy, Mapping) else runs["the policy"]


def stepper(policy: Any, link: MultiSourceLink, seed: int) -> Callable[[], tuple[float, Any]]:
    """Each call plays a slot of what `acting` returned, and gives its cost and info."""
    batch, asker = Batch.started(link, 1, seed), Asker(policy, link)
    rng = np.random.default_rng([seed, 1])

    def step() -> tuple[float, dict[str, Any]]:
        costs, info = batch.step(asker.drawn(batch.observations(), rng), batch.all)
        return costs[0], {key: value[0] for key, value in info.items()}

    return step


def runs_compiled(policy: Any, link: MultiSourceLink) -> bool:
    return getattr(type(policy), "predict", None) is RankedPolicy.predict and policy.link == link


def _run(
    name: str, policy: Any, link: MultiSourceLink, slots: int, seed: int, confidence: float
) -> JointSimulation:
    lengths, batch = np.diff(batch_edges(slots, confidence)), Batch.started(link, 1, seed)
    sums, deliveries = np.zeros((len(lengths), 3)), np.zeros((len(lengths), len(link)), np.int64)
    ages, last = np.zeros(len(link)), -1
    if runs_compiled(policy, link):
        for length, own, counts in zip(lengths, sums, deliveries, strict=True):
            for first in range(0, length, chunk := _CHUNK // len(link)):
                left = min(chunk, length - first)
                last = _play(
                    batch.tables, policy.ranking, batch.states[0], last, left, own, counts, ages
                )
    else:
        step, now = stepper(policy, link, seed), batch.states["age"][0]
        for part in np.repeat(np.arange(len(lengths)), lengths):
            cost, info = step()
            ages, now = ages + now, info["ages"]
            sums[part] += (cost, info["sender"] >= 0, info["preempted"])
            deliveries[part, info["sender"]] += info["delivered"]
    if (fewest := deliveries.min(axis=0)).min() < FEWEST_DELIVERIES:
        warnings.warn(
            f"under {name}, source {fewest.argmin()} delivered only {fewest.min()} updates in one "
            "of the batches, so the interval cannot be trusted; simulate more slots",
            AccuracyWarning,
            stacklevel=4,
        )
    elif any(source.penalty != "age" for source in link.sources):
        warn_of_rare_penalties(name, sums[:, _COST], stacklevel=5)
    slots, means = int(lengths.sum()), sums[:, _COST] / lengths
    cost, airtime, _ = (sums.sum(axis=0) / slots).tolist()
    events = np.column_stack((deliveries.sum(axis=1), sums[:, _PREEMPTED]))
    return JointSimulation(
        link, float(ages.mean()) / slots, batch_interval(cost, means, confidence), slots, seed,  # type: ignore[arg-type]
        confidence, int(deliveries.sum()), int(events[:, 1].sum()), means, events, cost, airtime,
        tuple((ages / slots).tolist()),
    )  # fmt: skip


@in_place
def _play(
    tables: Tables,
    rule: Ranking,
    state: Array,
    last: int,
    slots: int,
    sums: Array,
    deliveries: Array,
    ages: Array,
) -> int:
    """Returns the source that was served last."""
    for _ in range(slots):
        for source in range(len(state)):
            ages[source] += state[source].age
        action = choose(rule, state, last, coin_of(state))
        cost, sender, delivered, preempted = play_slot(tables, state, action)
        sums[_COST] += cost
        sums[_PREEMPTED] += preempted
        if sender >= 0:
            last = sender
            sums[_SENT] += 1
            deliveries[sender] += delivered
    return last
