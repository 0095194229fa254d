"""Among senders listed from the simplest on: the first that no other clearly beats.

Two senders are compared on the same stretches of time, which are long enough to be nearly
independent. A bootstrap over those tells whether one's lead could be chance.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aoi_gym.support.arrays import Array

_FALSE_ALARMS = 0.01  # for one sender, against all its rivals together
_HARMLESS_LOSS = 0.005  # a sender that risks no more than this wins even by a single outage
_WORSE_ON_A_HALF = 0.02
_FAR_WORSE = 0.25  # on the whole trace; then it is out, whether or not that could be chance
_MOST_STRETCHES, _FEWEST_STRETCHES, _UPDATES_A_STRETCH = 32, 8, 8
_RESAMPLES = 20_000
FEWEST_RELIABLE_UPDATES = _UPDATES_A_STRETCH * _FEWEST_STRETCHES


def stretches_for(updates: int) -> int:
    """Into how many stretches to cut a half with so many updates."""
    count = _MOST_STRETCHES
    while count > _FEWEST_STRETCHES and updates < _UPDATES_A_STRETCH * count:
        count //= 2
    return count


@dataclass(frozen=True)
class Contest:
    """
    Attributes:
        overall: Each sender's cost on the whole trace, the simplest sender first.
        halves: Each sender's cost in each stretch of each half. The last half is held out.
        lengths: Of the halves.
        tuned: The senders whose settings were chosen on the first half.
        usual: The simplest few, which a more complex winner must clearly beat.
        least_gain: The share of the cost that a more complex sender must save.
    """

    overall: Mapping[str, float]
    halves: Sequence[Mapping[str, Array]]
    lengths: Array
    tuned: Collection[str]
    usual: Sequence[str]
    least_gain: float

    def winner(self) -> str:
        names, overall = list(self.overall), self.overall
        best_untuned = min(overall[name] for name in names if name not in self.tuned)
        sound = [name for name in names if overall[name] <= (1 + _FAR_WORSE) * best_untuned]
        unbeaten = [n for n in sound if not any(self._beats(rival, n) for rival in sound)]
        for name in unbeaten:
            # Else an erratic sender would win, just because nothing is clear about it.
            simpler = self.usual[: names.index(name)]
            if all(self._beats(name, usual) for usual in simpler if usual in sound):
                return name
        return unbeaten[0] if unbeaten else min(sound, key=overall.__getitem__)

    def interval_of_saving(self, name: str, rival: str) -> tuple[float, float]:
        held_out = self.halves[-1]
        low, high = _bootstrap(held_out[rival] - held_out[name], [0.025, 0.975])
        return low, high

    def _beats(self, name: str, rival: str) -> bool:
        for half in self.halves:
            if half[name].mean() > (1 + _WORSE_ON_A_HALF) * half[rival].mean():
                return False
        # Settings that were chosen on the first half prove nothing there.
        first = len(self.halves) - 1 if name in self.tuned else 0
        mine, other = self._costs_from(first, name), self._costs_from(first, rival)
        if not np.isfinite(other - mine).all():
            return bool(np.isfinite(mine).all())
        names = list(self.overall)
        is_simpler = names.index(name) < names.index(rival)
        needed = 1e-9 if is_simpler else max(self.least_gain, 1e-9)
        if not mine.mean() < (1 - needed) * other.mean():
            return False
        if not is_simpler and self.overall[name] > (1 - self.least_gain) * self.overall[rival]:
            return False
        worst = _bootstrap(other - mine, [_FALSE_ALARMS / (len(names) - 1)])[0]
        return worst > -min(_HARMLESS_LOSS, needed / 4) * other.mean()

    def _costs_from(self, first: int, name: str) -> Array:
        """Of the stretches from that half on, scaled so that their mean is the average cost."""
        weights = self.lengths[first:] / self.lengths[first:].mean()
        halves = zip(weights, self.halves[first:], strict=True)
        return np.concatenate([weight * half[name] for weight, half in halves])


def _bootstrap(differences: Array, levels: list[float]) -> list[float]:
    """Quantiles of the mean. Neighbours are joined while they still resemble each other."""
    while len(differences) > _FEWEST_STRETCHES:
        centred = differences - differences.mean()
        if not centred[1:] @ centred[:-1] > 0.25 * (centred @ centred):
            break
        differences = differences.reshape(-1, 2).mean(axis=1)
    picks = np.random.default_rng(0).integers(len(differences), size=(_RESAMPLES, len(differences)))
    return np.quantile(differences[picks].mean(axis=1), levels).tolist()
