"""The long-run share of time that a policy spends in each state, starting from a reset."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.scoring.closure import Closure
from aoi_gym.exact.scoring.decisions import Changes, Decisions
from aoi_gym.exact.scoring.forward import Flow, forward_pass, into_entries
from aoi_gym.exact.scoring.horizon import Tail, choose_horizon, fits_side_by_side
from aoi_gym.exact.scoring.markov import long_run_classes
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

_MOST_ROUNDS = 300
_AGREEMENT = 1e-13


class Totals(NamedTuple):
    """Rates a slot, over all ages. With a buffer, column 1 is times the slots of holding."""

    steps: Array  # [place's node, column]
    switches: Array  # [row, column]
    step_ages: Array  # [place's node]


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
    stalled_airtime: float  # given a stall
    uncertainty: float  # relative, if the rates were found by iteration
    outcomes: int  # if above 1, chance decides early on which of these a whole run has

    def run(self, horizon: int, tagged: bool = False, **wanted: Any) -> Flow:
        seeds = self.epoch_rates * (1.0, 0.0) if tagged else self.epoch_rates
        return forward_pass(self.chain, self.changes, horizon, seeds, tagged=tagged, **wanted)

    def past_horizon(self, flow: Flow) -> tuple[Array, Array]:
        """[place, 1]: the visits past the horizon, and the same times their ages."""
        if self.closure is None:
            return np.zeros_like(flow.overflow[:, :1]), np.zeros_like(flow.overflow[:, :1])
        visits = self.closure.follow(flow.overflow[:, :1])[0]
        return visits, self.closure.follow_ages(flow.overflow_ages[:, None], visits)

    def totals(self, flow: Flow) -> Totals:
        places, rows = self.chain.graph.places, len(self.chain.graph.rows)
        if (closure := self.closure) is None:
            return Totals(flow.steps[:places], flow.switches, flow.step_ages)
        visits, visit_ages = self.past_horizon(flow)
        if flow.steps.shape[1] > 1:
            visits = np.hstack((visits, closure.follow_held(flow.overflow[:, 1:], visits)))
        return Totals(
            (flow.steps + closure.steps(visits))[:places],
            flow.switches + closure.leaves[:, None] * visits[:rows],
            flow.step_ages + closure.steps(visit_ages)[:places, 0],
        )


class _Epochs(NamedTuple):
    """What becomes of one epoch from each stream."""

    onward: Array  # [entry, stream]
    slots: Array
    stalled: Array  # [hub, stream]


class _Walker:
    def __init__(self, chain: Chain, changes: Changes, horizon: int, tail: Tail) -> None:
        self.chain, self._changes, self._horizon, self._tail = chain, changes, horizon, tail
        self.closure: Closure | None = None

    def epochs(self, seeds: Array) -> _Epochs:
        flow = forward_pass(self.chain, self._changes, self._horizon, seeds)
        steps, stalled = flow.steps, np.zeros((1, seeds.shape[1]))
        if self._tail != "negligible":
            self.closure = self.closure or Closure(self.chain, flow.table)
            with np.errstate(over="ignore", invalid="ignore"):
                visits, stalled = self.closure.follow(flow.overflow)
                steps = steps + self.closure.steps(visits)
                # An epoch too long for a float is as good as endless.
                endless = ~(steps.sum(axis=0) < 1e300)
            steps[:, endless], stalled[:, endless], stalled[0, endless] = 0.0, 0.0, 1.0
        graph = self.chain.graph
        return _Epochs(into_entries(graph, steps), graph.slots @ steps, stalled)


def find_occupancy(decisions: Decisions, chain: Chain, negligible: float) -> Occupancy:
    horizon, tail = choose_horizon(chain, decisions, negligible)
    walker = _Walker(chain, decisions.changes(), horizon, tail)
    found = None if fits_side_by_side(chain, horizon, cheaply=True) else _by_iteration(walker)
    uncertainty = 0.0 if found is None else 100 * _AGREEMENT
    if found is None and not fits_side_by_side(chain, horizon):
        raise LimitError(
            f"on {chain.link} this policy's epochs can begin in {len(chain.graph.entries):,} ways "
            "and do not forget their start, so it cannot be scored exactly; use simulate"
        )
    rates, stalled, outcomes = (*found, 1) if found else _by_elimination(walker)
    stall_chance = float(stalled.sum())
    airtime = walker.closure.stalled_airtime(stalled) if walker.closure and stall_chance else 0.0
    return Occupancy(
        chain=chain,
        changes=decisions.changes(),
        horizon=horizon,
        tail=tail,
        closure=walker.closure,
        epoch_rates=rates[:, None],
        stall_chance=stall_chance,
        stalled_airtime=airtime,
        uncertainty=uncertainty,
        outcomes=outcomes,
    )


def _by_elimination(walker: _Walker) -> tuple[Array, Array, int]:
    """Run every entry side by side, and solve the chain from one epoch to the next."""
    live = walker.chain.graph.entries["live"] > 0
    seeds = np.zeros((len(live), live.sum()))
    seeds[live] = np.eye(seeds.shape[1])
    onward, slots, stalled = walker.epochs(seeds)
    classes, passing = long_run_classes(onward[live].T.copy(), stalled.sum(axis=0), seeds[0])
    rates = np.zeros(len(live))
    for chance, weights in classes:
        rates[live] += chance * weights / (weights @ slots)
    stalls = stalled @ passing
    return rates, stalls, len(classes) + bool(stalls.any())


def _by_iteration(walker: _Walker) -> tuple[Array, Array] | None:
    """Run epoch after epoch from the reset, and from all that it reaches, until the two agree."""
    shares = np.zeros((len(walker.chain.graph.entries), 2))
    shares[0], reached = 1.0, shares[:, 0] > 0
    all_reached, previous, damping, lost = False, np.inf, 0.0, 0.0
    for _ in range(_MOST_ROUNDS):
        onward, slots, stalled = walker.epochs(shares)
        lost += stalled[:, 0].sum()
        if not (left := onward.sum(axis=0)).all():
            return np.zeros(len(shares)), stalled[:, 1] / stalled[:, 1].sum()
        onward /= left
        change = max(np.abs(onward - shares).sum(), np.abs(onward[:, 0] - onward[:, 1]).sum())
        if all_reached and change < _AGREEMENT:
            if stalled[:, 0].any():
                return np.zeros(len(shares)), stalled[:, 0] / stalled[:, 0].sum()
            return None if lost else (shares[:, 0] / slots[0], stalled[:, 0])
        if all_reached and change > 0.95 * previous:
            damping = 0.5  # the epochs may cycle
        shares, previous = damping * shares + (1 - damping) * onward, change
        if not all_reached:
            all_reached = not (onward[~reached] > 0).any()
            reached |= (onward > 0).any(axis=1)
            shares[:, 1], previous = reached / reached.sum(), np.inf
    return None
