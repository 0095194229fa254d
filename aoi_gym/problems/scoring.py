"""The scored simulation of any kind of problem."""

from collections.abc import Mapping
from typing import Any

from aoi_gym.policies.base import InOrder, PolicyLike
from aoi_gym.problems.base import Kind
from aoi_gym.simulation import scored


def simulate_scored(
    kind: Kind[Any],
    policies: Mapping[str, PolicyLike],
    slots: int,
    seed: int = 0,
    confidence: float = 0.95,
    deterministic: bool = True,
    in_order: InOrder = False,
) -> dict[str, scored.ScoredSimulation]:
    """See `aoi_gym.simulate`."""
    losses, runs = kind.losses(), {}
    most_copies = scored.copies_for(slots, seed, confidence, losses)
    for name, policy in policies.items():
        asker = kind.asker(policy, deterministic, in_order)
        copies = None if in_order or asker.keeps_memory_inside else most_copies
        found = scored.estimate(
            name=name,
            asker=asker,
            make_envs=kind.scored_env,
            copies=copies,
            losses=losses,
            slots=slots,
            seed=int(seed),
            confidence=confidence,
        )
        runs[name] = scored.ScoredSimulation(
            link=kind.problem,
            average_cost=found.average_cost,
            interval=found.interval,
            optimal_cost=losses.optimum,
            base_cost=kind.base_cost(),
            slots=int(slots),
            copies=copies or 1,
            seed=int(seed),
            confidence=confidence,
        )
    return runs
