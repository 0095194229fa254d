"""`simulate` for any number of sources."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.sources.asking import actor_of, source_asker
from aoi_gym.problems.sources.batch import Batch
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.ranking import RankedPolicy, Ranking, choose
from aoi_gym.problems.sources.slots import SourceTables, coin_of, play_slot
from aoi_gym.simulation.statistics import Batches, Settings, Simulation
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place
from aoi_gym.support.random_state import borrowed_random_state

_CHUNK = 2**24  # slots times sources in one call, so that Ctrl-C is heard
_COST, _SENT, _PREEMPTED = range(3)


@dataclass(frozen=True)
class JointSimulation(Simulation):
    """`Simulation` with each source's age in `source_ages`. `average_age` is their plain mean."""

    source_ages: tuple[float, ...]


def simulate_each(
    policies: Mapping[str, PolicyLike], link: MultiSourceLink, asked: Settings
) -> dict[str, JointSimulation]:
    runs, has_penalty = {}, any(source.penalty != "age" for source in link.sources)
    for name, policy in policies.items():
        asker = source_asker(policy, link, asked.deterministic)
        sums = Batches(asked.slots, asked.seed, asked.confidence, len(link))
        if runs_compiled(asker, link):
            _play_compiled(actor_of(asker).ranking, link, sums)
        else:
            with borrowed_random_state(sums.seed % 2**32):  # for a policy's own draws
                _play_in_order(asker, link, sums)
        senders = [f"under {name}, {link.name_of(index)}" for index in range(len(link))]
        sums.warn_if_unreliable(senders, name, sums.costs if has_penalty else None)
        source_ages = tuple((sums.ages / sums.slots).tolist())
        runs[name] = JointSimulation(link=link, source_ages=source_ages, **sums.figures())
    return runs


def stepper(asker: Asker, link: MultiSourceLink, seed: int) -> Callable[[], tuple[float, Any]]:
    """Each call plays a slot, and gives its cost and info."""
    batch = Batch.started(link, 1, seed)
    rng = np.random.default_rng([seed, 1])

    def step() -> tuple[float, dict[str, Any]]:
        costs, info = batch.step(asker.drawn(batch.observations(), rng), batch.all)
        return costs[0], {key: value[0] for key, value in info.items()}

    return step


def runs_compiled(asker: Asker, link: MultiSourceLink) -> bool:
    if not isinstance(policy := actor_of(asker), RankedPolicy):
        return False
    return type(policy).predict is RankedPolicy.predict and policy.link == link


def _play_compiled(rule: Ranking, link: MultiSourceLink, sums: Batches) -> None:
    copy, last, chunk = Batch.started(link, 1, sums.seed), -1, _CHUNK // len(link)
    for batch, length in enumerate(np.diff(sums.edges)):
        totals = np.zeros(3)
        for first in range(0, length, chunk):
            last = _play(
                tables=copy.tables,
                rule=rule,
                state=copy.states[0],
                last=last,
                slots=min(chunk, length - first),
                sums=totals,
                deliveries=sums.deliveries[batch],
                ages=sums.ages,
            )
        sums.costs[batch], sums.sent[batch], sums.preemptions[batch] = totals


def _play_in_order(asker: Asker, link: MultiSourceLink, sums: Batches) -> None:
    step, ages = stepper(asker, link, sums.seed), [source.min_size for source in link.sources]
    for batch, length in enumerate(np.diff(sums.edges)):
        for _ in range(length):
            sums.ages += ages
            cost, info = step()
            ages = info["ages"]
            sums.costs[batch] += cost
            sums.sent[batch] += info["sender"] >= 0
            sums.preemptions[batch] += info["preempted"]
            sums.deliveries[batch, info["sender"]] += info["delivered"]


@in_place
def _play(
    tables: SourceTables,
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
