"""From experience to rules."""

from typing import NamedTuple

import numpy as np

from agents.rules import costs
from agents.rules.experience import Experience
from agents.rules.growing import Grown, Inputs, grown_tree
from agents.rules.trees import Tree, leaves_of, places_read, rows_by_leaf
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError
from aoi_gym.support.row_index import RowIndex

MOST_FIELDS = 12
_MOST_ROWS, _ROWS_FOR_ORDER, _ROWS_FOR_CARE, _ROWS_FOR_COST = 150_000, 20_000, 20_000, 1500
_CARE = 3


class Rules(NamedTuple):
    """
    Attributes:
        order: That in which the fields' next values are drawn.
        trees: By field.
        allowed: By action: a tree that gives 1 where it is allowed, or None if it always is.
        lowest, highest: By field: the values that were seen. It is held to them unless it `rises`
            or `falls` past them.
    """

    start: tuple[int, ...]
    order: tuple[int, ...]
    trees: tuple[Tree, ...]
    cost: costs.Cost
    allowed: tuple[Tree | None, ...]
    lowest: tuple[int, ...]
    highest: tuple[int, ...]
    rises: tuple[bool, ...]
    falls: tuple[bool, ...]

    def fields_that_matter(self) -> set[int]:
        """To the cost or the masks, now or later."""
        count = len(self.start)
        places = costs.places_in(self.cost).union(*map(places_read, filter(None, self.allowed)))
        for _ in range(count + 1):
            fields = {place % (count + 1) for place in places} - {count}
            places = places.union(*(places_read(self.trees[field]) for field in fields))
        return fields


def require_few_fields(count: int) -> None:
    if count > MOST_FIELDS:
        raise LimitError(
            f"rules can be learned for at most {MOST_FIELDS} fields, got {count}; leave some out"
        )


def fitted_rules(
    experience: Experience, earlier: Rules | None = None, cost: costs.Cost | None = None
) -> Rules:
    """A given `cost`, and what still holds of the `earlier` ones, is not searched for again."""
    known, count = experience.known, experience.field_count
    rows = _thinned(known[: count + 1], _MOST_ROWS)
    order, trees = fitted_trees(known[:, rows], experience.sums[rows, 0], earlier and earlier.order)
    values = np.hstack((known[:count], known[count + 1 :]))
    lowest, highest = values.min(axis=1), values.max(axis=1)
    sample = known[:, _thinned(known[:count], 2000)]
    return Rules(
        start=tuple(experience.start.tolist()),
        order=order,
        trees=trees,
        cost=fitted_cost(experience, earlier and earlier.cost) if cost is None else cost,
        allowed=tuple(_mask_tree(known[:count, rows], each) for each in experience.masks[rows].T),
        lowest=tuple(lowest.tolist()),
        highest=tuple(highest.tolist()),
        rises=_passing(trees, sample, highest, 1),
        falls=tuple((np.array(_passing(trees, sample, lowest, -1)) & (lowest < -1)).tolist()),
    )


def fitted_trees(
    known: Array, weights: Array, order: tuple[int, ...] | None
) -> tuple[tuple[int, ...], tuple[Tree, ...]]:
    count = len(known) // 2
    if order is None or len(weights) <= _ROWS_FOR_ORDER:
        rows = _thinned(known[: count + 1], _ROWS_FOR_ORDER)
        order = _best_order(known[:, rows], weights[rows])
    care = _CARE if len(weights) <= _ROWS_FOR_CARE else 1
    trees = {
        field: tree_of(field, order[:place], known, weights, care).tree
        for place, field in enumerate(order)
    }
    return order, tuple(trees[field] for field in range(count))


def tree_of(field: int, before: tuple[int, ...], known: Array, weights: Array, care: int) -> Grown:
    count = len(known) // 2
    inputs = Inputs.of(field, before, count)
    return grown_tree(known, known[count + 1 + field], weights, inputs, care)


def _best_order(known: Array, weights: Array) -> tuple[int, ...]:
    """Each next place goes to the field whose values are then the shortest to describe."""
    order, left = tuple[int, ...](), list(range(len(known) // 2))
    while len(left) > 1:
        grown = {field: tree_of(field, order, known, weights, care=0) for field in left}
        certain = [
            field
            for field in left
            if all(len(leaf.effects) == 1 for _, leaf in leaves_of(grown[field].tree))
        ]
        order += tuple(sorted(certain or left, key=lambda field: grown[field].length)[:1])
        left.remove(order[-1])
    return (*order, *left)


def fitted_cost(experience: Experience, earlier: costs.Cost | None) -> costs.Cost:
    index = RowIndex(experience.field_count + 1)
    numbers = index.add(experience.known[: experience.field_count + 1].T)
    counts, totals, squares = (np.bincount(numbers, each) for each in experience.sums.T)
    known, means = index.rows[: index.count].T, totals / counts
    if earlier is not None and costs.is_exact(earlier, known, means):
        return earlier
    scatter = (squares - totals * means).sum()
    noise = scatter / max(counts.sum() - len(counts), 1) if scatter > 1e-11 * squares.sum() else 0.0
    # A sample may miss a rare case. So the rows that a fit gets most wrong join it for the next.
    rows = np.argsort(-counts, kind="stable")[: _ROWS_FOR_COST // 2]
    rows = np.union1d(rows, _thinned(known, _ROWS_FOR_COST // 2))
    for _ in range(3):
        cost = costs.fitted_cost(known[:, rows], means[rows], counts[rows], noise)
        if noise or len(rows) == len(means) or costs.is_exact(cost, known, means):
            break
        rows = np.union1d(rows, np.argsort(-np.abs(costs.costs_of(cost, known) - means))[:200])
    return cost


def _mask_tree(states: Array, is_allowed: Array) -> Tree | None:
    if is_allowed.all():
        return None
    inputs = Inputs(tuple(range(len(states))), own=None, following={}, others=())
    weights = np.full(len(is_allowed), 10.0)  # a mask is certain, so one slot says much
    return grown_tree(states, is_allowed.astype(np.int64), weights, inputs, care=0).tree


def _passing(trees: tuple[Tree, ...], known: Array, ends: Array, sign: int) -> tuple[bool, ...]:
    """By field: whether the rules can lead it past its end, in the direction of the `sign`."""
    count, passes = len(trees), np.zeros(len(trees), bool)
    for _ in range(2):  # a field may follow another that passes its end
        for field, tree in enumerate(trees):
            probes = known.copy()
            probes[field] = ends[field]
            for other in np.flatnonzero(passes):
                probes[[other, count + 1 + other]] += sign * (abs(ends[other]) + abs(ends[field]))
            growing = {field, *np.flatnonzero(passes), *(count + 1 + np.flatnonzero(passes))}
            passes[field] |= any(
                np.any(sign * effect.of(probes[:, rows]) > sign * ends[field])
                for leaf, rows in rows_by_leaf(tree, probes)
                for effect in leaf.effects
                if growing.intersection(effect.added)
            )
    return tuple(passes.tolist())


def _thinned(inputs: Array, most: int) -> Array:
    """About `most` rows, chosen by their inputs alone, so that no chance is biased."""
    if inputs.shape[1] <= most:
        return np.arange(inputs.shape[1])
    factors = np.random.default_rng(0).integers(2**62, size=len(inputs)) * 2 + 1
    mixed = factors @ inputs
    keys = (mixed ^ mixed >> 29) * factors[0]
    return np.flatnonzero(keys <= np.partition(keys, most)[most])
