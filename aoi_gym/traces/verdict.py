"""Which sender to use: the simplest that holds up on both halves, and that no other clearly beats.

Two senders are compared on the same stretches of time, which are long enough to be nearly
independent. A bootstrap over those tells whether one's lead could be chance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.support.arrays import Array
from aoi_gym.traces.candidates import BY_SIMPLICITY, TUNED
from aoi_gym.traces.replaying import Replay

LEAST_GAIN = 0.02
_FALSE_ALARMS = 0.01  # for one sender, against all its rivals together
_HARMLESS_LOSS = 0.005  # a sender that risks no more than this wins even by a single outage
_WORSE_ON_A_HALF = 0.02
_FAR_WORSE = 0.25  # on the whole trace; then it is out, whether or not that could be chance
_MOST_BATCHES, _FEWEST_BATCHES = 32, 8
_RESAMPLES = 20_000
_USUAL = BY_SIMPLICITY[:2]  # FIFO and keep latest


class Saving(NamedTuple):
    """In average cost, which by default is slots of age. The interval is at 95%."""

    mean: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Verdict:
    """The sender to use.

    Attributes:
        sender: Its name among the replays.
        savings: What it saves over `fifo` and over `keep_latest`, on the held-out half.
        lowest: The sender with the least held-out cost, whether or not that is clear.
        reliable: False if the held-out half is too short to tell senders apart.
        least_gain: The share of the cost that a more complex sender had to save.
    """

    sender: str
    savings: dict[str, Saving]
    lowest: str
    reliable: bool
    least_gain: float = LEAST_GAIN


def judge(
    holdout: Mapping[str, Replay],
    goal: Link,
    whole: Mapping[str, Replay] | None = None,
    least_gain: float = LEAST_GAIN,
) -> Verdict:
    """`holdout` has the replays of the second half, and `whole` those of the whole trace."""
    with np.errstate(invalid="ignore"):  # costs can be infinite
        contest = _Contest(holdout, whole or {}, goal, least_gain)
        sender = contest.winner()
        savings = {
            rival: Saving(
                holdout[rival].average_cost - holdout[sender].average_cost,
                contest.interval_of_saving(sender, rival),
            )
            for rival in _USUAL
        }
    lowest = min(contest.names, key=lambda name: holdout[name].average_cost)
    reliable = len(holdout[sender].trace) >= 8 * _FEWEST_BATCHES
    return Verdict(sender, savings, lowest, reliable, least_gain)


class _Contest:
    """Holds each sender's cost in each stretch of each half."""

    def __init__(
        self,
        holdout: Mapping[str, Replay],
        whole: Mapping[str, Replay],
        goal: Link,
        least_gain: float,
    ) -> None:
        self.names = [name for name in BY_SIMPLICITY if name in holdout]
        self._overall = {name: (whole or holdout)[name].average_cost for name in self.names}
        self._least_gain = least_gain
        second = holdout[self.names[0]].trace
        count, ticks = _MOST_BATCHES, second.timeline.ticks
        while count > _FEWEST_BATCHES and len(second) < 8 * count:
            count //= 2
        self._halves = [
            {name: _batch_costs(holdout[name], goal, count, ticks) for name in self.names}
        ]
        self._lengths = np.array([ticks])
        if whole:
            earlier = whole[self.names[0]].trace.timeline.ticks - ticks
            first = {name: _batch_costs(whole[name], goal, count, earlier) for name in self.names}
            self._halves.insert(0, first)
            self._lengths = np.array([earlier, ticks])

    def winner(self) -> str:
        best_untuned = min(self._overall[name] for name in self.names if name not in TUNED)
        sound = [n for n in self.names if self._overall[n] <= (1 + _FAR_WORSE) * best_untuned]
        unbeaten = [n for n in sound if not any(self._beats(rival, n) for rival in sound)]
        for name in unbeaten:
            # Else an erratic sender would win, just because nothing is clear about it.
            simpler = _USUAL[: self.names.index(name)]
            if all(self._beats(name, usual) for usual in simpler if usual in sound):
                return name
        return unbeaten[0] if unbeaten else min(sound, key=self._overall.__getitem__)

    def interval_of_saving(self, name: str, rival: str) -> tuple[float, float]:
        held_out = self._halves[-1]
        low, high = _bootstrap(held_out[rival] - held_out[name], [0.025, 0.975])
        return low, high

    def _beats(self, name: str, rival: str) -> bool:
        for half in self._halves:
            if half[name].mean() > (1 + _WORSE_ON_A_HALF) * half[rival].mean():
                return False
        # Settings that were chosen on the first half prove nothing there.
        first = len(self._halves) - 1 if name in TUNED else 0
        mine, other = self._costs_from(first, name), self._costs_from(first, rival)
        if not np.isfinite(other - mine).all():
            return bool(np.isfinite(mine).all())
        is_simpler = self.names.index(name) < self.names.index(rival)
        needed = 1e-9 if is_simpler else max(self._least_gain, 1e-9)
        if not mine.mean() < (1 - needed) * other.mean():
            return False
        if not is_simpler and self._overall[name] > (1 - self._least_gain) * self._overall[rival]:
            return False
        worst = _bootstrap(other - mine, [_FALSE_ALARMS / (len(self.names) - 1)])[0]
        return worst > -min(_HARMLESS_LOSS, needed / 4) * other.mean()

    def _costs_from(self, first: int, name: str) -> Array:
        """Of the stretches from that half on, scaled so that their mean is the average cost."""
        weights = self._lengths[first:] / self._lengths[first:].mean()
        halves = zip(weights, self._halves[first:], strict=True)
        return np.concatenate([weight * half[name] for weight, half in halves])


def _batch_costs(run: Replay, goal: Link, count: int, ticks: int) -> Array:
    """The first `ticks` in `count` stretches: each one's cost over their mean length.

    The price is spread evenly.
    """
    edges, delivered_at = np.arange(count + 1) * ticks // count, run.fresh[:, 0]
    delivered_at = delivered_at[delivered_at < ticks]
    starts = np.insert(delivered_at, np.searchsorted(delivered_at, edges, "right"), edges)
    starts = starts[np.append(np.diff(starts) > 0, True)]
    totals = Penalty.of(goal.penalty).total_over_ticks(
        run.ages_in_ticks(starts[:-1]), np.diff(starts), run.trace.timeline.ticks_a_slot
    )
    sums = np.bincount(np.searchsorted(edges, starts[:-1], "right") - 1, totals, count)
    return sums * count / ticks + goal.price * run.airtime


def _bootstrap(differences: Array, levels: list[float]) -> list[float]:
    """Quantiles of the mean. Neighbours are joined while they still resemble each other."""
    while len(differences) > _FEWEST_BATCHES:
        centred = differences - differences.mean()
        if not centred[1:] @ centred[:-1] > 0.25 * (centred @ centred):
            break
        differences = differences.reshape(-1, 2).mean(axis=1)
    picks = np.random.default_rng(0).integers(len(differences), size=(_RESAMPLES, len(differences)))
    return np.quantile(differences[picks].mean(axis=1), levels).tolist()
