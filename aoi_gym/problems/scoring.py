"""The scored simulation of any kind of problem."""

from collections.abc import Mapping
from typing import Any

from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.base import Kind
from aoi_gym.simulation import scored
from aoi_gym.simulation.statistics import Settings


def simulate_scored(
    kind: Kind[Any], policies: Mapping[str, PolicyLike], asked: Settings
) -> dict[str, scored.ScoredSimulation]:
    losses, runs = kind.losses(), {}
    most_copies = scored.copies_for(asked, losses)
    for name, policy in policies.items():
        asker = kind.asker(policy, asked.deterministic, asked.in_order)
        copies = None if asked.in_order or asker.keeps_memory_inside else most_copies
        found = scored.estimate(name, asker, kind.scored_env, copies, losses, asked)
        runs[name] = scored.ScoredSimulation(
            link=kind.problem,
            average_cost=found.average_cost,
            interval=found.interval,
            optimal_cost=losses.optimum,
            base_cost=kind.base_cost(),
            slots=int(asked.slots),
            copies=copies or 1,
            seed=int(asked.seed),
            confidence=asked.confidence,
        )
    return runs
