"""Which sender to use on a link: the simplest that holds up on both halves of the trace."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.support.arrays import Array
from aoi_gym.traces.candidates import BY_SIMPLICITY, TUNED
from aoi_gym.traces.contest import FEWEST_RELIABLE_UPDATES, Contest, stretches_for
from aoi_gym.traces.replaying import Replay

LEAST_GAIN = 0.02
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
        contest = _contest(holdout, whole or {}, goal, least_gain)
        sender = contest.winner()
        savings = {
            rival: Saving(
                holdout[rival].average_cost - holdout[sender].average_cost,
                contest.interval_of_saving(sender, rival),
            )
            for rival in _USUAL
        }
    lowest = min(contest.overall, key=lambda name: holdout[name].average_cost)
    reliable = len(holdout[sender].trace) >= FEWEST_RELIABLE_UPDATES
    return Verdict(sender, savings, lowest, reliable, least_gain)


def _contest(
    holdout: Mapping[str, Replay], whole: Mapping[str, Replay], goal: Link, least_gain: float
) -> Contest:
    names = [name for name in BY_SIMPLICITY if name in holdout]
    second = holdout[names[0]].trace
    count, lengths = stretches_for(len(second)), [second.timeline.ticks]
    halves = [{name: _batch_costs(holdout[name], goal, count, lengths[0]) for name in names}]
    if whole:
        earlier = whole[names[0]].trace.timeline.ticks - lengths[0]
        halves.insert(0, {name: _batch_costs(whole[name], goal, count, earlier) for name in names})
        lengths.insert(0, earlier)
    return Contest(
        overall={name: (whole or holdout)[name].average_cost for name in names},
        halves=halves,
        lengths=np.array(lengths),
        tuned=TUNED,
        usual=_USUAL,
        least_gain=least_gain,
    )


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
