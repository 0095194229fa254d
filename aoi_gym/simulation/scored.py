"""A sharp score for any policy, whatever it remembers, from a simulation of many copies.

Let Q and V be the optimum's relative values. Along any path, the cost less the optimum has the
same long-run mean as the *loss* Q(s, a) - V(s). The loss is 0 wherever the policy acts optimally,
so its mean has far less noise than the cost's.

That needs V to stay small along the path. So the plain costs are summed too: they show a policy
that stops delivering, or that has not settled within the run. A policy with memory may
change late, so a few more copies of it run for long.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.repeatability import LONG_RUN
from aoi_gym.simulation.statistics import Settings, checked_run, mean_interval
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.progress import SlowWork
from aoi_gym.support.random_state import borrowed_random_state
from aoi_gym.support.scores import gap_of, score_of

MAX_SLOTS = 10**9
_MOST_COPIES, _LONG_COPIES = 512, 8
_SHORTEST_RUN, _AGES_A_RUN = 1000, 60  # of a copy: in slots, and in the optimum's mean ages
_WARM_UP = 0.1
_GROUPS = 32
_CHUNK = 2**15
_MOST_EXTRA_RUNS = 3  # of the shortest length, to see whether a copy that has stalled recovers
_SURE = 0.999_99


class Losses(ABC):
    """What the optimum knows of each observation.

    Attributes:
        optimum: Its average cost.
        error: The most by which that may be off.
        mean_age: In slots. It tells how long a copy must run to forget its start.
    """

    optimum: float
    error: float
    mean_age: float

    @abstractmethod
    def by_action(self, observations: Array) -> Array:
        """[observation, action]: Q - V."""

    def numbered(self, actions: Array) -> Array:
        """The columns of `by_action` for these, as they were given to the environment."""
        return actions

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array | float:
        """What each slot cost beyond the same slot with its ages at the optimum's caps."""
        return 0.0


@dataclass(frozen=True)
class ScoredSimulation:
    """A policy's long-run cost and score, estimated with the help of the optimum.

    Attributes:
        link, slots, seed, confidence: As they were asked for.
        copies: How many were played side by side, sharing the slots.
        average_cost, interval: The estimate, and its confidence interval. They are infinite for a
            policy that stops delivering.
        optimal_cost: The exact optimum.
        base_cost: The cost at which the score is 0, as in `evaluate`.
    """

    link: Any
    average_cost: float
    interval: tuple[float, float]
    optimal_cost: float
    base_cost: float
    slots: int
    copies: int
    seed: int
    confidence: float

    @property
    def score(self) -> float | None:
        """1 is optimal, and 0 the base. None if the base is optimal too, or infinite."""
        return self._score_at(self.average_cost)

    @property
    def score_interval(self) -> tuple[float, float] | None:
        """The confidence interval of `score`."""
        low, high = (self._score_at(cost) for cost in reversed(self.interval))
        return None if low is None or high is None else (low, high)

    @property
    def gap(self) -> float:
        """The cost over the optimum, less 1."""
        return gap_of(self.average_cost - self.optimal_cost, self.optimal_cost)

    def _score_at(self, cost: float) -> float | None:
        room = self.base_cost - self.optimal_cost
        is_noise = room <= 1e-9 * abs(self.optimal_cost)
        return score_of(cost - self.optimal_cost, 0.0 if is_noise else room)


class CostInterval(NamedTuple):
    average_cost: float
    interval: tuple[float, float]


def copies_for(asked: Settings, losses: Losses) -> int:
    """As many as can each run for long enough. It checks the run's arguments too."""
    slots, _ = checked_run(asked.slots, asked.seed, asked.confidence)
    if slots > MAX_SLOTS:
        raise LimitError(f"a scored run takes at most {MAX_SLOTS:,} slots, got {slots:,}")
    needed = math.ceil(max(_SHORTEST_RUN, _AGES_A_RUN * losses.mean_age))
    if slots < needed:
        raise ValueError(
            f"a scored run on this problem needs {needed:,} slots or more, got {slots}"
        )
    return min(slots // needed, _MOST_COPIES)


def estimate(
    name: str,
    asker: Asker,
    make_envs: Callable[[int], Any],
    copies: int | None,
    losses: Losses,
    asked: Settings,
) -> CostInterval:
    """`make_envs` gives a vector environment of so many copies, which never truncates.

    With `copies` None there is one, and the policy may keep state inside.
    """
    play, copies = (asker.side_by_side, copies) if copies else (asker.in_order, 1)
    slots, seed, confidence = int(asked.slots), int(asked.seed), asked.confidence
    length, long_length = slots // copies, min(slots, LONG_RUN)

    def run(copies: int, slots: int, groups: int) -> _Run:
        asker.forget()
        with borrowed_random_state(seed % 2**32):  # for a policy that draws its own actions
            played = _Run(play, make_envs(copies), losses, slots, seed, groups)
            played.play_all(SlowWork(f"simulating {name}"), watched_slots=length - length // 2)
        return played

    short = run(copies, length, _GROUPS)
    found = _cost_from(short, name, losses, confidence)
    if not asker.has_memory or length >= long_length or found.average_cost == math.inf:
        return found
    long = run(_LONG_COPIES, long_length, _LONG_COPIES)
    if long.stalled_for:
        return _cost_from(long, name, losses, confidence)
    (low, high), (long_low, long_high) = short.excess_interval(_SURE), long.excess_interval(_SURE)
    if max(long_low - high, low - long_high) <= 1e-3 * abs(found.average_cost):
        return found
    _warn(
        f"{name} does otherwise in {long_length:,} slots than in {length:,}, so this is from its "
        "longer runs, and it may change further; in_order=True plays one run of all the slots"
    )
    return _cost_from(long, name, losses, confidence)


def _cost_from(run: "_Run", name: str, losses: Losses, confidence: float) -> CostInterval:
    if run.stalled_for:
        _warn(
            f"under {name} an age grew for {run.stalled_for:,} slots on end, and the cost with it, "
            "so it is taken to have stopped delivering"
        )
        return CostInterval(math.inf, (math.inf, math.inf))
    excess, costs = run.loss_sums / run.counts, run.cost_sums / run.counts
    surplus = costs - losses.optimum - excess
    if not np.isfinite(excess).all() or _lowest(surplus, _SURE) > 1e-3 * abs(costs.mean()):
        _warn(
            f"{name} costs more than its decisions explain, so it has not settled within "
            f"{run.length:,} slots; this is its plain mean cost, which may still be too low"
        )
        return CostInterval(float(costs.mean()), mean_interval(costs.mean(), costs, confidence))
    low, high = run.excess_interval(confidence)
    # A mistake that is rare enough is never seen. Allow for as many as could have been missed.
    high += -math.log(1 - confidence) * run.usual_loss / run.counts.sum()
    optimum = losses.optimum
    interval = (optimum + max(low, 0) - losses.error, float(optimum + high + losses.error))
    return CostInterval(optimum + float(excess.mean()), interval)


def _lowest(values: Array, confidence: float) -> float:
    return mean_interval(values.mean(), values, confidence)[0]


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=6)  # the caller of aoi_gym.simulate


class _Run:
    """Sums the losses and the costs in groups, which are nearly independent.

    With enough copies a group is a copy; else it is a stretch of one. Each copy counts from a slot
    of its own, so that even a periodic policy shows its spread.
    """

    def __init__(
        self,
        play: Callable[[Array], Array],
        envs: Any,
        losses: Losses,
        length: int,
        seed: int,
        groups: int,
    ) -> None:
        self._play = play
        self._envs, self._losses, self.length, self.stalled_for = envs, losses, length, 0
        self._rng = np.random.default_rng([seed, 2])
        copies = envs.num_envs
        self._seen = envs.reset(seed=int(self._rng.integers(2**62)))[0]
        self._counted = int((1 - _WARM_UP) * length)
        spare = length - self._counted
        self._counts_from = self._rng.integers(spare // 2, spare + 1, copies)
        self._stretches = math.ceil(groups / copies)
        self.loss_sums, self.cost_sums, self.counts = np.zeros((3, copies * self._stretches))
        self._possible_losses = np.zeros(2)  # their sum, and their number
        self._last_costs, self._has_fallen = np.zeros(copies), np.zeros(self._seen.shape, bool)

    @property
    def usual_loss(self) -> float:
        """That of a wrong action."""
        return float(self._possible_losses[0] / max(self._possible_losses[1], 1))

    def excess_interval(self, confidence: float) -> tuple[float, float]:
        excess = self.loss_sums / self.counts
        return mean_interval(excess.mean(), excess, confidence)

    def play_all(self, progress: SlowWork, watched_slots: int) -> None:
        """In the last `watched_slots` it looks for a copy that has stalled."""
        steps, watched_from = max(_CHUNK // self._envs.num_envs, 1), self.length - watched_slots
        for start, end in ((0, watched_from), (watched_from, self.length)):
            before = self._seen.copy(), self._last_costs
            self._has_fallen[:] = False
            for first in range(start, end, steps):
                progress.tell(f"{first / self.length:.0%}")
                slots = [self._step() for _ in range(min(steps, end - first))]
                self._add(first, *map(np.concatenate, zip(*slots, strict=True)))
        self.stalled_for = self._stalled_for(watched_slots, *before)

    def _stalled_for(self, slots: int, seen_before: Array, costs_before: Array) -> int:
        """The slots for which some copy's age, and its cost, have grown without a break; else 0."""
        for extra_run in range(_MOST_EXTRA_RUNS + 1):
            for _ in range(_SHORTEST_RUN if extra_run else 0):
                self._step()
                slots += 1
            growth = (self._seen - seen_before) * ~self._has_fallen
            grown = growth.reshape(len(self._seen), -1).max(axis=1)
            if not ((grown >= slots) & (self._last_costs > costs_before)).any():
                return 0
        return slots

    def _step(self) -> tuple[Array, Array, Array]:
        seen = self._seen
        actions = drawn_actions(self._play(seen), self._rng)
        self._seen, rewards = self._envs.step(actions)[:2]
        self._last_costs = -rewards
        self._has_fallen |= self._seen < seen
        return seen, actions, self._last_costs

    def _add(self, first_slot: int, seen: Array, actions: Array, costs: Array) -> None:
        slot, copy = np.divmod(np.arange(len(seen)), self._envs.num_envs)
        place = first_slot + slot - self._counts_from[copy]
        counts = np.flatnonzero((place >= 0) & (place < self._counted))
        if len(counts) == 0:
            return
        seen, actions, costs = seen[counts], actions[counts], costs[counts]
        group = copy[counts] * self._stretches + place[counts] * self._stretches // self._counted
        by_action = self._losses.by_action(seen)
        possible = by_action[(by_action > 0) & (by_action < math.inf)]
        self._possible_losses += possible.sum(), len(possible)
        losses = by_action[np.arange(len(seen)), self._losses.numbered(actions)]
        losses += self._losses.past_caps(seen, actions, costs)
        for sums, values in (
            (self.loss_sums, losses),
            (self.cost_sums, costs),
            (self.counts, None),
        ):
            sums += np.bincount(group, values, len(sums))
