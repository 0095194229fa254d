"""The rule of one field: a decision tree whose leaves list effects with their chances.

A tree reads the *known* numbers: the fields, then the action, then the fields' next values.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.support.arrays import Array

Known = Any  # a sequence of numbers, or of columns


class Sum(NamedTuple):
    """Of the known numbers at the places `added`, less those at `taken`, plus `offset`."""

    added: tuple[int, ...] = ()
    taken: tuple[int, ...] = ()
    offset: int = 0

    def of(self, known: Known) -> Any:
        total = self.offset
        for place in self.added:
            total = total + known[place]
        for place in self.taken:
            total = total - known[place]
        return total

    @property
    def places(self) -> tuple[int, ...]:
        return self.added + self.taken


class Test(NamedTuple):
    """`relation` is "<=", "==" or "even"."""

    subject: Sum
    relation: str
    value: int = 0

    def holds(self, known: Known) -> Any:
        number = self.subject.of(known)
        if self.relation == "even":
            return number % 2 == 0
        return number <= self.value if self.relation == "<=" else number == self.value


class Trend(NamedTuple):
    """The chance of the first of two effects, whose log odds are linear in a `shaped` field.

    Outside the field's `near` and `far` ends, it stays as it is there. The shape is a function of
    the distance d from the near end: log(1 + d) for a `rate` of 0, and else rate**d.
    """

    place: int
    near: int
    far: int
    rate: float
    intercept: float = 0.0
    slope: float = 0.0

    def shaped(self, value: Any) -> Any:
        low, high = sorted((self.near, self.far))
        distance = np.abs(np.clip(value, low, high) - self.near)
        return self.rate**distance if self.rate else np.log1p(distance)

    def chance(self, value: Any) -> Any:
        return 1 / (1 + np.exp(-self.intercept - self.slope * self.shaped(value)))


class Leaf(NamedTuple):
    """With a `trend`, the `chances` are only means. `slots` is how many it was learned from."""

    effects: tuple[Sum, ...]
    chances: tuple[float, ...]
    slots: int
    trend: Trend | None = None


class Branch(NamedTuple):
    test: Test
    yes: "Tree"
    no: "Tree"


Tree = Leaf | Branch
Path = tuple[tuple[Test, bool], ...]


def leaf_of(tree: Tree, known: Sequence[Any]) -> Leaf:
    while isinstance(tree, Branch):
        tree = tree.yes if tree.test.holds(known) else tree.no
    return tree


def leaves_of(tree: Tree, path: Path = ()) -> Iterator[tuple[Path, Leaf]]:
    if isinstance(tree, Leaf):
        yield path, tree
    else:
        yield from leaves_of(tree.yes, (*path, (tree.test, True)))
        yield from leaves_of(tree.no, (*path, (tree.test, False)))


def rows_by_leaf(tree: Tree, known: Array) -> Iterator[tuple[Leaf, Array]]:
    """`known` is [number, row]. The leaves come in the order of `leaves_of`."""
    waiting = [(tree, np.arange(known.shape[1]))]
    while waiting:
        node, rows = waiting.pop()
        if isinstance(node, Leaf):
            yield node, rows
        else:
            holds = node.test.holds(known[:, rows])
            waiting += [(node.no, rows[~holds]), (node.yes, rows[holds])]


def chances_of(tree: Tree, known: Array, values: Array) -> Array:
    """The chance that the tree gives to each row's value."""
    found = np.zeros(len(values))
    for leaf, rows in rows_by_leaf(tree, known):
        chances: Any = leaf.chances
        if leaf.trend is not None:
            first = leaf.trend.chance(known[leaf.trend.place, rows])
            chances = first, 1 - first
        for effect, chance in zip(leaf.effects, chances, strict=True):
            found[rows] += chance * (effect.of(known[:, rows]) == values[rows])
    return found


def places_read(tree: Tree) -> set[int]:
    places: set[int] = set()
    for path, leaf in leaves_of(tree):
        places.update(place for test, _ in path for place in test.subject.places)
        places.update(place for effect in leaf.effects for place in effect.places)
        places.update([leaf.trend.place] if leaf.trend else [])
    return places
