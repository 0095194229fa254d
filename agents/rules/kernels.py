"""The inner loops of growing a tree. All lengths are in nats.

At a node, a few candidate effects are chosen. A row's *signature* has a bit for each that gives its
value. Rows with one signature are alike to any leaf, so a split is judged from counts of those.
"""

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import helper, in_place

MOST_CANDIDATES = 62
UNEXPLAINED = 9.0  # the length of a slot that no effect gives
_PICKS_WITH_RIVALS, _RIVALS = 6, 3
_COARSE_CUTS, _END_CUTS = 16, 4
_MOST_BINS_FOR_EQUALITY = 24


@in_place
def choose_candidates(
    codes: Array, weights: Array, prices: Array, mass: Array, chosen: Array, signatures: Array
) -> int:
    """Covers the rows greedily, and keeps each pick's nearest rivals. Returns their number.

    `codes` is [row, base]: the effect by which that base gives the row's value. `mass` is by
    effect, and all 0 before and after.
    """
    count, picks, picked = 0, 0, 0
    signatures[:] = 0
    while count < MOST_CANDIDATES - _RIVALS:
        for row in range(len(codes)):
            for base in range(codes.shape[1] if signatures[row] & picked == 0 else 0):
                mass[codes[row, base]] += weights[row]
        first = count
        for _ in range(1 + _RIVALS * (picks < _PICKS_WITH_RIVALS)):
            best, most = -1, 0.0
            for effect in range(len(mass)):
                if mass[effect] > 0 and mass[effect] - 1e-3 * prices[effect] > most:
                    best, most = effect, mass[effect] - 1e-3 * prices[effect]
            if best >= 0:
                chosen[count], mass[best] = best, 0.0
                count += 1
        mass[:] = 0.0
        if count == first:
            break
        for row in range(len(codes)):
            for base in range(codes.shape[1]):
                for place in range(first, count):
                    signatures[row] |= np.int64(codes[row, base] == chosen[place]) << place
        picked, picks = picked | 1 << first, picks + 1
    return count


@helper
def _leaf_length(signatures: Array, counts: Array, prices: Array, scratch: Array) -> float:
    """Of the best leaf that a greedy cover finds. `scratch[0]` gets each candidate's chance."""
    picked, total, length = 0, 0.0, 0.0
    for place in range(len(prices)):
        scratch[0, place] = 0.0
    while True:
        for place in range(len(prices)):
            scratch[1, place] = 0.0
        for kind in range(len(signatures)):
            if counts[kind] > 0 and signatures[kind] & picked == 0:
                for place in range(len(prices)):
                    scratch[1, place] += counts[kind] * (signatures[kind] >> place & 1)
        best, most = -1, 0.0
        for place in range(len(prices)):
            if scratch[1, place] - 1e-3 * prices[place] > most:
                best, most = place, scratch[1, place] - 1e-3 * prices[place]
        if best < 0:
            break
        scratch[0, best], total = scratch[1, best], total + scratch[1, best]
        length += prices[best]
        picked |= 1 << best
    effects = 0
    for place in range(len(prices)):
        if scratch[0, place] > 0:
            scratch[0, place] /= total
            scratch[2, effects] = place
            effects += 1
    # Where two effects give one value, share its slots out by their chances, and count again.
    for sweep in range(3 if effects > 1 else 1):
        surprise = 0.0
        for place in range(len(prices)):
            scratch[1, place] = 0.0
        for kind in range(len(signatures)):
            if counts[kind] == 0:
                continue
            chance = 0.0
            for effect in range(effects):
                place = int(scratch[2, effect])
                chance += scratch[0, place] * (signatures[kind] >> place & 1)
            if chance == 0:
                surprise += counts[kind] * UNEXPLAINED
                continue
            surprise -= counts[kind] * np.log(chance) if sweep == 2 else 0.0
            for effect in range(effects):
                place = int(scratch[2, effect])
                share = scratch[0, place] * (signatures[kind] >> place & 1) / chance
                scratch[1, place] += counts[kind] * share / total
        for place in range(len(prices)):
            scratch[0, place] = scratch[1, place]
    return length + surprise + 0.5 * max(effects - 1, 0) * np.log(total + 1)


@in_place
def leaf_length(signatures: Array, counts: Array, prices: Array, scratch: Array) -> float:
    return _leaf_length(signatures, counts, prices, scratch)


@in_place
def best_cut(
    summed: Array, signatures: Array, prices: Array, scratch: Array, sides: Array
) -> tuple[float, int, bool]:
    """Of one number: the least length of two leaves, the bin, and whether that stands alone.

    `summed` is [bin, signature]: the counts up to and with that bin. Of many bins, some are tried
    and then those near the best.
    """
    last = len(summed) - 1
    best, best_bin, is_alone = np.inf, 0, False
    low, high, stride = 0, last, max(last // _COARSE_CUTS, 1)
    while True:
        for cut in range(low, high):
            if (cut - low) % stride and _END_CUTS <= cut < last - _END_CUTS:
                continue
            for alone in range(1 + (cut > 0 and last < _MOST_BINS_FOR_EQUALITY)):
                for kind in range(len(signatures)):
                    sides[0, kind] = summed[cut, kind] - (summed[cut - 1, kind] if alone else 0.0)
                    sides[1, kind] = summed[last, kind] - sides[0, kind]
                length = _leaf_length(signatures, sides[0], prices, scratch)
                length += _leaf_length(signatures, sides[1], prices, scratch)
                length += np.log(last) if 0 < cut < last - 1 else 0.5 * (cut > 0)
                if length < best:
                    best, best_bin, is_alone = length, cut, alone == 1
        if stride == 1:
            return best, best_bin, is_alone
        low, high = max(best_bin - stride, 0), min(best_bin + stride, last)
        stride = max(stride // 4, 1)
