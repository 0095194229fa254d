"""The long-run share of time that a policy spends in each state, starting from a reset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.exact.chain.description import Chain, flow_to_entries
from aoi_gym.exact.scoring.closure import Closure
from aoi_gym.exact.scoring.decisions import Changes, Decisions
from aoi_gym.exact.scoring.forward import Flow, forward_pass
from aoi_gym.exact.scoring.horizon import Tail, choose_horizon
from aoi_gym.exact.scoring.markov import long_run_classes
from aoi_gym.support.arrays import Array


@dataclass(frozen=True)
class Occupancy:
    """A frozen copy of the policy's decisions, and how often each kind of epoch begins."""

    chain: Chain
    changes: Changes
    horizon: int
    tail: Tail
    closure: Closure | None
    epoch_rates: Array  # [entry, 1], a slot
    stall_chance: float

    def run(self, horizon: int, peaks: bool = False, visits: bool = False) -> Flow:
        return forward_pass(self.chain, self.changes, horizon, self.epoch_rates, peaks, visits)

    def past_horizon(self, flow: Flow) -> tuple[Array, Array]:
        """By row, the opportunities met past the horizon, and the same times their ages."""
        if self.closure is None:
            return np.zeros_like(flow.overflow), np.zeros_like(flow.overflow)
        visits = self.closure.follow(flow.overflow)[0]
        return visits, self.closure.follow_ages(flow.overflow_ages, visits)

    def totals(self, flow: Flow) -> tuple[Array, Array, Array]:
        """By row and over all ages, the rates of steps, of steps times age, and of switches."""
        if self.closure is None:
            return flow.steps[:, 0], flow.step_ages, flow.switches
        visits, visit_ages = self.past_horizon(flow)
        return (
            (flow.steps + self.closure.steps(visits))[:, 0],
            flow.step_ages + self.closure.steps(visit_ages)[:, 0],
            flow.switches + self.closure.leaves * visits[:, 0],
        )


def find_occupancy(policy: Any, chain: Chain) -> Occupancy:
    decisions = Decisions(policy, chain)
    horizon, tail = choose_horizon(chain, decisions)
    changes, entries = decisions.changes(), len(chain.entry_ages)

    flow = forward_pass(chain, changes, horizon, np.eye(entries), False, False)
    steps, stalls, closure = flow.steps, np.zeros(entries), None
    if tail != "negligible":
        closure = Closure(chain, flow.table)
        with np.errstate(over="ignore", invalid="ignore"):
            visits, stalls = closure.follow(flow.overflow)
            steps = steps + closure.steps(visits)
            # An epoch too long for a float is as good as endless.
            endless = ~(steps.sum(axis=0) < 1e300)
        steps[:, endless], stalls[endless] = 0.0, 1.0

    moves = flow_to_entries(chain, steps).T.copy()
    slots = chain.mean_gap * steps.sum(axis=0)
    classes, stall_chance = long_run_classes(moves, stalls)
    rates = np.zeros(entries)
    for chance, weights in classes:
        rates += chance * weights / (weights @ slots)
    return Occupancy(chain, changes, horizon, tail, closure, rates[:, None], stall_chance)
