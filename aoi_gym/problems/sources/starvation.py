"""Whether a policy stops serving a source, also at ages that the caps leave out.

The policy plays copies of the link. Each has a run of bad luck, in which nothing of some sources
gets through, and then goes on as usual. All that it meets can therefore really occur.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_gym.exact.scoring.horizon import NEGLIGIBLE
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.penalty import Penalty
from aoi_gym.policies.actors import drawn_actions
from aoi_gym.policies.asker import Asker
from aoi_gym.problems.sources.batch import Batch
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError

_PATIENCE = 500  # slots
_LENGTHS, _COPIES = 12, 4  # of bad luck, for each source; and of each length
_LONGEST_PLAY = 20_000
_FAR_AGES = 24


class Starved(LimitError):
    """A policy seldom or never serves a source whose penalty has no bound."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding}, so the cost may be infinite; use simulate"


class Trap(NamedTuple):
    """The ages of all sources, at a time from which one of them was not served any more."""

    ages: list[int]
    after_bad_luck: bool


def patience(source: Link) -> int:
    """A source that goes unserved for so many slots counts as never served."""
    return _PATIENCE + 10 * source.max_size + int(100 * source.mean_gap / (1 - source.loss))


def silence_rate(source: Link) -> float:
    """Nothing of it gets through in n slots with a chance of at least exp(-n * this)."""
    silent = 1 - (1 - source.loss) / source.mean_gap
    return -math.log(silent) if silent > 0 else math.inf


def oldest_likely(link: MultiSourceLink) -> list[int]:
    """The ages that every policy reaches with a chance that is not negligible."""
    turn = sum(source.max_size for source in link.sources)
    return [turn + int(-math.log(NEGLIGIBLE) / silence_rate(source)) for source in link.sources]


def find_trap(asker: Asker, link: MultiSourceLink, oldest: Sequence[int]) -> Trap | None:
    """Look up to each source's `oldest` age. Only a bounded penalty can make a trap harmless.

    Raises:
        Starved: A source with an unbounded penalty is trapped.
    """
    _trap_after(np.zeros((_COPIES, len(link)), np.int64), asker, link)  # most fail with no bad luck
    return _trap_after(_runs_of_bad_luck(link, oldest), asker, link)


def warn_of_a_far_trap(asker: Asker, link: MultiSourceLink, caps: Sequence[int]) -> None:
    """Begins at ages that `find_trap` has found too unlikely: of each source alone, and of all."""
    can_age = np.array([math.isfinite(silence_rate(source)) for source in link.sources])
    if not can_age.any():
        return
    ages = np.unique(np.geomspace(min(caps), AGE_LIMIT, _FAR_AGES).astype(np.int64))
    aged = np.vstack((np.diag(can_age)[can_age], can_age))
    first_ages = (ages[:, None, None] * aged).reshape(-1, len(link))
    try:
        _trap_after(0 * first_ages, asker, link, first_ages)
    except Starved as starved:
        warnings.warn(
            f"under this policy {starved.finding}, so the true cost may be infinite; the figures "
            f"leave that out, as its chance in a slot is below {NEGLIGIBLE:g}",
            AccuracyWarning,
            stacklevel=5,
        )


def _trap_after(
    bad_luck: Array, asker: Asker, link: MultiSourceLink, first_ages: Array | int = 0
) -> Trap | None:
    batch, rng = Batch.started(link, len(bad_luck), 0), np.random.default_rng(0)
    batch.states["age"] = np.maximum(batch.states["age"], first_ages)
    states, ends = batch.states, bad_luck.max(axis=1)
    can_be_silent = np.array([source.p != 1 for source in link.sources])
    waits = np.array([patience(source) for source in link.sources])
    unserved, ages_at_end = np.ones(bad_luck.shape, bool), states["age"].copy()
    for slot in range(min(ends.max() + waits.max(), _LONGEST_PLAY)):
        unlucky = slot < bad_luck
        states["arrival"][unlucky & can_be_silent] = 0
        states["arrival_secret"][unlucky & ~can_be_silent] = 1  # it will be lost
        ages_at_end[slot <= ends] = states["age"][slot <= ends]
        info = batch.step(drawn_actions(asker.in_any_order(batch.observations()), rng), batch.all)[
            1
        ]
        served = np.flatnonzero(info["delivered"] & (slot >= ends))
        unserved[served, info["sender"][served]] = False
        if not unserved.any():
            return None
    trapped = unserved & (slot + 1 - ends[:, None] >= waits)
    for index, source in enumerate(link.sources):
        if trapped[:, index].any() and Penalty.of(source.penalty).settles_at is None:
            ages = min(ages_at_end[trapped[:, index]].tolist(), key=sum)
            raise Starved(
                f"{link.name_of(index)} is seldom or never served once the ages are {ages}"
            )
    if not trapped.any():
        return None
    # Of the copies that lose the most sources, the one that needed the least bad luck.
    copy = np.lexsort((ends, -trapped.sum(axis=1)))[0]
    return Trap(ages_at_end[copy].tolist(), bool(ends[copy]))


def _runs_of_bad_luck(link: MultiSourceLink, oldest: Sequence[int]) -> Array:
    """[copy, source]: for how many slots. First none, then each source alone, then all at once."""
    rates = np.array([silence_rate(source) for source in link.sources])
    can = np.isfinite(rates)
    longest = list(np.diag(oldest)[can])
    if can.sum() > 1:
        longest.append(can * -math.log(NEGLIGIBLE) / rates[can].sum())
    runs = [np.zeros(len(link))]
    runs += [
        full_length * share
        for full_length in longest
        for share in np.arange(1, _LENGTHS + 1) / _LENGTHS
    ]
    return np.repeat(np.ceil(runs).astype(np.int64), _COPIES, axis=0)
