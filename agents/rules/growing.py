"""Finds the tree of one field, as the shortest description of its values. Lengths are in nats."""

import math
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from agents.rules import kernels
from agents.rules.leaves import best_trend, fitted_chances, with_pooled_leaves
from agents.rules.trees import Branch, Leaf, Sum, Test, Tree
from aoi_gym.support.arrays import Array

_DEEPEST = 24
_MOST_BINS = 2048
_EFFECT, _TERM, _SPLIT = 2.5, 1.0, 2.5  # lengths: of any effect, of each number in a sum, of a test
_HOPE = 2.0  # a split that is this much too long is still followed, as the next may pay for it
_DOUBT = 0.6  # a split that saves this share of the best one's saving is followed too


class Grown(NamedTuple):
    length: float
    tree: Tree


class Inputs(NamedTuple):
    """The places of the known numbers that a tree may read.

    Attributes:
        own: That of the field itself; None if only constants are to be predicted.
        following: By the place of a next value: that of its field.
        others: Those that may be tested, but not used in an effect.
    """

    fields: tuple[int, ...]
    own: int | None
    following: dict[int, int]
    others: tuple[int, ...]

    @classmethod
    def of(cls, field: int, before: tuple[int, ...], count: int) -> "Inputs":
        """For one of `count` fields, which may read the next values of those `before` it."""
        following = {count + 1 + other: other for other in before}
        return cls(tuple(range(count)), field, following, others=(count,))

    def bases(self) -> list[Sum]:
        if self.own is None:
            return [Sum()]
        singles = [Sum((place,)) for place in (*self.fields, *self.following)]
        differences = [Sum((one,), (other,)) for one, other in permutations(self.fields, 2)]
        sums = [Sum((self.own, place)) for place in self.fields if place != self.own]
        for later, now in self.following.items():  # it changes by as much as another field does
            sums += [Sum((self.own, later), (now,)), Sum((self.own, now), (later,))]
        return [Sum(), *singles, *differences, *sums]

    def subjects(self) -> list[Test]:
        """What may be tested."""
        singles = [Sum((place,)) for place in (*self.others, *self.fields, *self.following)]
        pairs = [*combinations(self.fields, 2), *self.following.items()]
        sums = [*singles, *(Sum((one,), (other,)) for one, other in pairs)]
        parities = [Test(Sum((place,)), "even") for place in self.fields]
        return [*(Test(each, "<=") for each in sums), *parities]


def grown_tree(known: Array, values: Array, weights: Array, inputs: Inputs, care: int) -> Grown:
    """`known` is [number, row]. For the first `care` levels, a second split is tried as well."""
    grower = _Grower(known, values, weights, inputs)
    length, tree = grower.grown(np.arange(len(values)), 0, care)
    return Grown(length, with_pooled_leaves(tree) if care else tree)


class _Cut(NamedTuple):
    length: float  # of the test and the two leaves
    price: float  # of the test
    test: Test


class _Grower:
    def __init__(self, known: Array, values: Array, weights: Array, inputs: Inputs) -> None:
        self._known, self._values, self._weights, self._inputs = known, values, weights, inputs
        self._bases, self._subjects = inputs.bases(), inputs.subjects()
        self._codes = np.empty((len(values), len(self._bases)), np.int32)
        offsets, prices, first = [], [], 0
        for place, base in enumerate(self._bases):
            levels, codes = _ranked(values - base.of(known))
            self._codes[:, place], first = first + codes, first + len(levels)
            terms = len(base.places) - 0.25 * (inputs.own in base.added)
            prices.append(_EFFECT + _TERM * terms + 0.7 * np.log1p(np.abs(levels)))
            offsets.append(np.column_stack((np.full(len(levels), place), levels)))
        self._effects, self._prices = np.concatenate(offsets), np.concatenate(prices)
        self._bins = [_binned(test, known) for test in self._subjects]
        self._mass = np.zeros(len(self._prices))
        self._scratch = np.zeros((3, kernels.MOST_CANDIDATES))
        self._found: dict[tuple[int, int], Grown] = {}

    def grown(self, rows: Array, depth: int, care: int) -> Grown:
        key = hash(rows.tobytes()), care  # two orders of tests can lead to the same rows
        if key not in self._found:
            self._found[key] = self._grown(rows, depth, care)
        return self._found[key]

    def _grown(self, rows: Array, depth: int, care: int) -> Grown:
        weights, chosen = self._weights[rows], np.empty(kernels.MOST_CANDIDATES, np.int64)
        by_row = np.empty(len(rows), np.int64)
        count = kernels.choose_candidates(
            self._codes[rows], weights, self._prices, self._mass, chosen, by_row
        )
        signatures, kinds = np.unique(by_row, return_inverse=True)
        counts, prices = np.bincount(kinds, weights), self._prices[chosen[:count]]
        length = kernels.leaf_length(signatures, counts, prices, self._scratch)
        leaf = self._leaf(chosen, signatures, counts, np.flatnonzero(self._scratch[0, :count]))
        best = Grown(length, leaf)
        if (len(leaf.effects) == 1 and signatures.all()) or depth == _DEEPEST:
            return best
        cuts = sorted(self._cuts(rows, weights, signatures, kinds, prices))
        if len(leaf.effects) == 2 and self._inputs.own is not None:
            data = (self._known[:, rows], self._values[rows], weights)
            saved, trend = best_trend(leaf, *data, self._inputs.fields)
            best = Grown(length - saved, leaf._replace(trend=trend))
        tried: list[Array] = []
        for cut in cuts:
            saving = length - cut.length + cut.price + _HOPE
            if saving < _DOUBT * (length - cuts[0].length + cuts[0].price) * bool(tried) + 1e-9:
                break
            holds = cut.test.holds(self._known[:, rows])
            if not holds.any():  # "==" on a bin of several values
                continue
            if any((holds == other).all() or (holds != other).all() for other in tried):
                continue
            sides = (rows[holds], rows[~holds])
            yes, no = (self.grown(side, depth + 1, max(care - 1, 0)) for side in sides)
            if (total := yes.length + no.length + cut.price) < best.length:
                best = Grown(total, Branch(cut.test, yes.tree, no.tree))
            tried.append(holds)
            if len(tried) > bool(care):
                break
        return best

    def _leaf(self, chosen: Array, signatures: Array, counts: Array, picked: Array) -> Leaf:
        fits = signatures[:, None] >> picked & 1 == 1
        chances = fitted_chances(fits, counts)
        order = [place for place in np.argsort(-chances, kind="stable") if chances[place] > 0]
        pairs = self._effects[chosen[picked[order]]].tolist()
        effects = tuple(self._bases[base]._replace(offset=offset) for base, offset in pairs)
        return Leaf(effects, tuple(chances[order].tolist()), int(counts.sum()))

    def _cuts(
        self, rows: Array, weights: Array, signatures: Array, kinds: Array, prices: Array
    ) -> list[_Cut]:
        """The best for each subject."""
        cuts, width, sides = [], len(signatures), np.empty((2, len(signatures)))
        for test, (levels, bins) in zip(self._subjects, self._bins, strict=True):
            counts = np.bincount(bins[rows] * width + kinds, weights, len(levels) * width)
            counts = counts.reshape(-1, width)
            if len(met := np.flatnonzero(counts.any(axis=1))) < 2:
                continue
            summed = counts[met].cumsum(axis=0)
            length, cut, is_alone = kernels.best_cut(
                summed, signatures, prices, self._scratch, sides
            )
            price = _SPLIT + _TERM * (len(test.subject.places) - 1 + 2 * (test.relation == "even"))
            # The action is tested first among equals, and then a field of few values.
            price += (
                0.02 * math.log(len(levels)) * (test.subject.added[0] not in self._inputs.others)
            )
            place = math.log(len(met) - 1) if 0 < cut < len(met) - 2 else 0.5 * (cut > 0)
            if test.relation != "even":
                test = Test(test.subject, "==" if is_alone else "<=", int(levels[met[cut]]))
            cuts.append(_Cut(length + price, price + place, test))
        return cuts


def _ranked(numbers: Array) -> tuple[Array, Array]:
    """As `np.unique` with its inverse, and quicker where the numbers lie close together."""
    least = numbers.min()
    if numbers.max() - least > 4 * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_met = np.bincount(numbers - least) > 0
    return np.flatnonzero(is_met) + least, (is_met.cumsum() - 1)[numbers - least]


def _binned(test: Test, known: Array) -> tuple[Array, Array]:
    """The greatest value in each bin, and each row's bin."""
    numbers = test.subject.of(known)
    levels, bins = _ranked(numbers % 2 if test.relation == "even" else numbers)
    if len(levels) > _MOST_BINS:
        kept = np.linspace(0, 1, _MOST_BINS) ** 2 * (len(levels) - 1)
        levels = levels[np.unique(kept.astype(int))]
        bins = np.searchsorted(levels, numbers)
    return levels, bins
