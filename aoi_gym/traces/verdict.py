"""Which sender to use: the simplest that no other clearly beats on held-out data.

Two senders are compared on the same stretches of time, which are long enough to be nearly
independent. One is clearly beaten if a bootstrap over those puts its excess cost above zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.support.arrays import Array
from aoi_gym.traces.candidates import BY_SIMPLICITY
from aoi_gym.traces.replaying import Replay

_FALSE_ALARMS = 0.01  # for one sender, against all its rivals together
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
        savings: What it saves over `fifo` and over `keep_latest`.
        lowest: The sender with the least held-out cost, whether or not that is clear.
        reliable: False if the held-out half is too short to tell senders apart.
    """

    sender: str
    savings: dict[str, Saving]
    lowest: str
    reliable: bool


def judge(holdout: Mapping[str, Replay], goal: Link) -> Verdict:
    names = [name for name in BY_SIMPLICITY if name in holdout]
    trace = holdout[names[0]].trace
    count = _MOST_BATCHES
    while count > _FEWEST_BATCHES and len(trace) < 8 * count:
        count //= 2
    costs = {name: _batch_costs(holdout[name], goal, count) for name in names}

    def beats(name: str, rival: str) -> bool:
        excess, level = costs[rival] - costs[name], _FALSE_ALARMS / (len(names) - 1)
        if not np.isfinite(excess).all():
            return bool(np.isfinite(costs[name]).all())
        return excess.mean() > 0 and _bootstrap(excess, [level])[0] > 1e-9 * costs[rival].mean()

    def earns_its_place(name: str) -> bool:
        """Else an erratic sender would win, just because nothing is clear about it."""
        return all(beats(name, usual) for usual in _USUAL[: names.index(name)])

    with np.errstate(invalid="ignore"):
        lowest = min(names, key=lambda name: holdout[name].average_cost)
        unbeaten = [name for name in names if not any(beats(rival, name) for rival in names)]
        sender = next(filter(earns_its_place, unbeaten), unbeaten[0])
        savings = {}
        for rival in _USUAL:
            low, high = _bootstrap(costs[rival] - costs[sender], [0.025, 0.975])
            savings[rival] = Saving(
                holdout[rival].average_cost - holdout[sender].average_cost, (low, high)
            )
    return Verdict(sender, savings, lowest, len(trace) >= 8 * _FEWEST_BATCHES)


def _batch_costs(run: Replay, goal: Link, count: int) -> Array:
    """Each stretch's cost over the mean length of one. The price is spread evenly."""
    edges = np.arange(count + 1) * run.trace.slots // count
    starts = np.insert(run.fresh[:, 0], np.searchsorted(run.fresh[:, 0], edges, "right"), edges)
    starts = starts[np.append(np.diff(starts) > 0, True)]
    totals = Penalty.of(goal.penalty).total(run.ages(starts[:-1]), np.diff(starts))
    sums = np.bincount(np.searchsorted(edges, starts[:-1], "right") - 1, totals, count)
    return sums * count / run.trace.slots + goal.price * run.airtime


def _bootstrap(differences: Array, levels: list[float]) -> list[float]:
    """Quantiles of the mean. Neighbours are joined while they still resemble each other."""
    while len(differences) > _FEWEST_BATCHES:
        centred = differences - differences.mean()
        if not centred[1:] @ centred[:-1] > 0.25 * (centred @ centred):
            break
        differences = differences.reshape(-1, 2).mean(axis=1)
    picks = np.random.default_rng(0).integers(len(differences), size=(_RESAMPLES, len(differences)))
    return np.quantile(differences[picks].mean(axis=1), levels).tolist()
