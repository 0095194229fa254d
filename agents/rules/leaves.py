"""The chances in a tree's leaves: alone, as a trend, and pooled among leaves that are alike."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.special import expit, xlogy

from agents.rules.trees import Branch, Leaf, Tree, Trend, leaves_of
from aoi_gym.support.arrays import Array

_TREND = 2.5  # its length in nats, besides that of its slope
_NEWTON_STEPS, _SHARING_STEPS = 6, 20
_RIDGE = 0.1  # keeps a trend's chances off 0 and 1
_RATES = (0.0, 0.4, 0.6, 0.75, 0.88)

Group = tuple[int, ...]  # the places of some leaves


def fitted_chances(fits: Array, counts: Array) -> Array:
    """`fits` is [row, effect]. An effect that the others make needless gets the chance 0."""
    is_explained = fits.any(axis=1)
    fits, counts = fits[is_explained], counts[is_explained]
    if fits.sum(axis=1).max() == 1:
        return counts @ fits / counts.sum()
    chances = counts @ fits / (counts @ fits).sum()
    for _ in range(_SHARING_STEPS):
        chances *= (counts / (fits @ chances)) @ fits / counts.sum()
    for effect in np.argsort(chances):
        others = (chances > 0) & (np.arange(len(chances)) != effect)
        if chances[effect] * counts.sum() < 1 and fits[:, others].any(axis=1).all():
            chances[effect] = 0.0
    return chances / chances.sum()


def best_trend(
    leaf: Leaf, known: Array, values: Array, weights: Array, places: tuple[int, ...]
) -> tuple[float, Trend | None]:
    """For a leaf of two effects: the nats that a trend saves, and that trend; or 0 and None."""
    first, second = (effect.of(known) == values for effect in leaf.effects)
    tells = first != second
    wins, weights = (weights * first)[tells], weights[tells]
    total, won = weights.sum(), wins.sum()
    if not 0 < won < total:
        return 0.0, None
    level = xlogy(won, won / total) + xlogy(total - won, 1 - won / total)
    price = _TREND + 0.5 * math.log(total)
    best: tuple[float, Trend | None] = (0.0, None)
    for place in places:
        seen, bins = np.unique(known[place, tells], return_inverse=True)
        if len(seen) < 3:
            continue
        tries, successes = np.bincount(bins, weights), np.bincount(bins, wins)
        low, high = int(seen[0]), int(seen[-1])
        rates = (*_RATES, 0.5 ** (1 / (high - low)))  # the last is nearly straight
        trends = [
            Trend(place, *ends, rate) for ends in ((low, high), (high, low)) for rate in rates
        ]
        shaped = np.array([trend.shaped(seen) for trend in trends])
        # A quick guess at what each saves tells which are worth fitting.
        centred = shaped - (shaped @ tries)[:, None] / total
        spreads = won / total * (1 - won / total) * (centred**2 @ tries)
        guesses = (centred @ successes) ** 2 / (2 * spreads + 1e-12)
        for which in np.argsort(-guesses)[: 3 * (guesses.max() > _TREND)]:
            likelihood, intercept, slope = _logistic(shaped[which], tries, successes)
            if (saved := likelihood - level - price) > best[0]:
                best = saved, trends[which]._replace(intercept=intercept, slope=slope)
    return best


def _logistic(inputs: Array, tries: Array, successes: Array) -> tuple[float, float, float]:
    """The log likelihood, the intercept and the slope; -inf if the chances come near 0 or 1."""
    share, mean = successes.sum() / tries.sum(), tries @ inputs / tries.sum()
    design = np.column_stack((np.ones(len(inputs)), inputs - mean))
    line = np.array([math.log(share / (1 - share)), 0.0])
    for _ in range(_NEWTON_STEPS):
        chances = expit(design @ line)
        curvature = (design.T * (tries * chances * (1 - chances))) @ design + _RIDGE * np.eye(2)
        line += np.linalg.solve(curvature, design.T @ (successes - tries * chances) - _RIDGE * line)
    odds = design @ line
    if np.abs(odds).max() > 30:
        return -math.inf, 0.0, 0.0
    likelihood = successes @ odds - tries @ np.logaddexp(0, odds)
    return float(likelihood), float(line[0] - line[1] * mean), float(line[1])


def with_pooled_leaves(tree: Tree) -> Tree:
    """One chance often stands in several leaves, and is known better from all their slots."""
    leaves = [leaf for _, leaf in leaves_of(tree)]
    counts: dict[Group, Array] = {
        (place,): leaf.slots * np.array(leaf.chances)
        for place, leaf in enumerate(leaves)
        if len(leaf.effects) > 1 and leaf.trend is None
    }
    while pairs := list(_poolable(counts)):
        _, one, other = min(pairs)
        counts[one + other] = counts.pop(one) + counts.pop(other)
    for places, pooled in counts.items():
        for place in places:
            leaves[place] = leaves[place]._replace(chances=tuple((pooled / pooled.sum()).tolist()))
    return _with_leaves(tree, iter(leaves))


def _poolable(counts: dict[Group, Array]) -> Iterator[tuple[float, Group, Group]]:
    for one, other in combinations(counts, 2):
        if len(counts[one]) == len(counts[other]):
            apart = _likelihood(counts[one]) + _likelihood(counts[other])
            fewer = min(counts[one].sum(), counts[other].sum())
            saved = 0.5 * (len(counts[one]) - 1) * math.log(fewer + 1)  # by stating them once
            if (lost := apart - _likelihood(counts[one] + counts[other])) < saved:
                yield lost, one, other


def _likelihood(counts: Array) -> float:
    return float(xlogy(counts, counts / counts.sum()).sum())


def _with_leaves(tree: Tree, leaves: Iterator[Leaf]) -> Tree:
    if isinstance(tree, Leaf):
        return next(leaves)
    return Branch(tree.test, _with_leaves(tree.yes, leaves), _with_leaves(tree.no, leaves))
