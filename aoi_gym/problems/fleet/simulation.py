"""`simulate` for a fleet of any size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.fleet.asking import actor_of, fleet_asker
from aoi_gym.problems.fleet.batch import FleetBatch
from aoi_gym.problems.fleet.fleet import Fleet
from aoi_gym.problems.fleet.ranked_run import RankedRun, Sums, play_slot
from aoi_gym.problems.fleet.relaxation import Relaxation
from aoi_gym.problems.fleet.rules import RankedRule
from aoi_gym.problems.model.simulation import MAX_SLOTS, warn_if_unreliable
from aoi_gym.simulation.statistics import Batches, Difference, Settings, paired_difference
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.progress import SlowWork
from aoi_gym.support.random_state import borrowed_random_state
from aoi_gym.support.scores import gap_of

_CHUNK = 2**19  # slots times members


@dataclass(frozen=True)
class FleetSimulation:
    """One run of a `Fleet` from its start.

    Attributes:
        link: The fleet.
        slots, seed, confidence: As they were asked for.
        average_cost: The mean over the run's slots.
        interval: A confidence interval for the long-run average cost, from 32 consecutive batches.
        usage: The mean number of channels in use.
        member_costs: Each member's own mean cost, without its weight.
    """

    link: Fleet
    average_cost: float
    interval: tuple[float, float]
    usage: float
    member_costs: tuple[float, ...] = field(repr=False)
    slots: int
    seed: int
    confidence: float
    _batch_means: Array = field(repr=False, compare=False)
    _batch_events: Array = field(repr=False, compare=False)

    @cached_property
    def lower_bound(self) -> float:
        """A cost that no policy beats in the long run."""
        return Relaxation(self.link).best.value

    @property
    def gap(self) -> float:
        """The cost above `lower_bound`, as a share of that. The gap to the optimum is less."""
        return gap_of(self.average_cost - self.lower_bound, self.lower_bound)

    def minus(self, other: "FleetSimulation") -> Difference:
        """This cost less the other's, with the narrow interval that identical draws allow."""
        return paired_difference(self, other)


def simulate_each(
    policies: Mapping[str, PolicyLike], fleet: Fleet, asked: Settings
) -> dict[str, FleetSimulation]:
    runs = {}
    for name, policy in policies.items():
        sums = Batches(asked.slots, asked.seed, asked.confidence)
        if sums.slots > MAX_SLOTS:
            raise LimitError(f"a fleet takes at most {MAX_SLOTS:,} slots, got {asked.slots}")
        play = _player(fleet_asker(policy, fleet, asked.deterministic), fleet, asked, sums.seed)
        costs, chunk = np.zeros((len(sums.costs), len(fleet))), max(_CHUNK // len(fleet), 1)
        progress = SlowWork(f"simulating {name}")
        with borrowed_random_state(sums.seed % 2**32):  # for a policy that draws its own actions
            for batch, (first, end) in enumerate(zip(sums.edges, sums.edges[1:], strict=False)):
                for begun in range(first, end, chunk):
                    part = Sums(costs[batch], sums.sent[batch:])
                    play(np.arange(begun, min(begun + chunk, end)), part)
                    progress.tell(f"slot {begun:,} of {sums.slots:,}")
        sums.costs[:] = costs @ fleet.weights
        known = sums.figures()
        warn_if_unreliable(name, known["_batch_means"])
        member_costs = tuple((costs.sum(axis=0) / sums.slots).tolist())
        known |= {"link": fleet, "usage": known["airtime"], "member_costs": member_costs}
        known["_batch_events"] = costs[:, :64]
        runs[name] = FleetSimulation(
            **{part.name: known[part.name] for part in fields(FleetSimulation)}
        )
    return runs


def is_ranked(asker: Asker, fleet: Fleet) -> bool:
    """Whether it can be played in compiled code."""
    actor = actor_of(asker)
    is_ours = isinstance(actor, RankedRule) and type(actor).predict is RankedRule.predict
    return is_ours and actor.link == fleet


def _player(asker: Asker, fleet: Fleet, asked: Settings, seed: int) -> Callable[[Array, Sums], Any]:
    rule = actor_of(asker) if is_ranked(asker, fleet) else None
    batch, rng = FleetBatch(fleet, 1, rule and rule.group_of), np.random.default_rng([seed, 1])
    batch.seed(0, np.random.default_rng(seed))
    if rule is not None:
        return RankedRun(rule, batch, rng).play
    ask = asker.in_order if asked.in_order else asker.side_by_side

    def play(slots: Array, sums: Sums) -> None:
        for _ in slots:
            play_slot(batch, drawn_actions(ask(batch.states), rng), sums)

    return play
