"""A slot's cost, as a sum of terms that may each hold only under some conditions.

Terms are added one by one, each the most helpful beside the others. Needless ones are then taken
out. That is as in Friedman's adaptive regression splines (Annals of Statistics 19(1), 1991).
"""

import math
from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from agents.rules.trees import Known, Path, Sum, Test
from aoi_gym.support.arrays import Array

EXACT = 1e-7  # a relative error, which float32 rewards can have too
_MOST_TERMS, _MOST_CURVED_TERMS, _MOST_CONDITIONS = 40, 12, 4
_MOST_PARENTS = 12
_MOST_LISTED = 400  # states and actions
CURVES = ("power", "exp", "log")
_LARGEST_EXPONENT = 460  # so that a term stays below 1e200
_POWERS, _RATES = (
    (0.5, 1.5, 3.0),
    (-8.0, -2.0, 2.0, 8.0, 30.0),
)  # the rates are over a field's range


class Shape(NamedTuple):
    """`kind` is the "product" or "difference" of the fields at `places`, or a curve of the one."""

    kind: str = "product"
    places: tuple[int, ...] = ()
    parameter: float = 0.0

    def of(self, known: Known) -> Any:
        if self.kind == "product":
            return math.prod(known[place] for place in self.places)
        value = known[self.places[0]]
        if self.kind == "difference":
            return value - known[self.places[1]]
        if self.kind == "power":
            return np.abs(value) ** self.parameter
        if self.kind == "exp":
            return np.exp(np.minimum(self.parameter * value, _LARGEST_EXPONENT))
        return np.log(np.maximum(value + self.parameter, 1))


class Term(NamedTuple):
    shape: Shape = Shape()
    conditions: Path = ()
    factor: float = 1.0

    def column(self, known: Array) -> Array:
        """Without the factor. `known` is [number, row]."""
        column = np.ones(known.shape[1]) * self.shape.of(
            known.astype(float) if self.shape.places else known
        )
        for test, wanted in self.conditions:
            column *= test.holds(known) == wanted
        return column


Cost = tuple[Term, ...]


def cost_of(terms: Cost, known: Known) -> Any:
    total: Any = 0.0
    for shape, conditions, factor in terms:
        if all(test.holds(known) == wanted for test, wanted in conditions):
            total = total + factor * shape.of(known)
    return total


def costs_of(terms: Cost, known: Array) -> Array:
    return sum((term.factor * term.column(known) for term in terms), np.zeros(known.shape[1]))


def places_in(terms: Cost) -> set[int]:
    tested = {at for term in terms for test, _ in term.conditions for at in test.subject.places}
    return tested.union(*(term.shape.places for term in terms))


def is_exact(terms: Cost, known: Array, costs: Array) -> bool:
    return bool(np.abs((costs_of(terms, known) - costs) * _emphasis(costs)).max() < 10 * EXACT)


def fitted_cost(known: Array, costs: Array, counts: Array, noise: float) -> Cost:
    """`known` has the fields and then the action. `costs` are means of `counts` slots.

    `noise` is the variance of one slot's cost around its mean.
    """
    search = _Search(known, costs, counts, noise)
    straight = search.terms(search.straight_shapes(), _MOST_TERMS)
    if len(straight) <= 6 and search.misfit(straight) < search.floor:
        return search.with_factors(straight)
    curved = search.terms([*search.straight_shapes(), *search.curved_shapes()], _MOST_CURVED_TERMS)
    terms = search.with_factors(min(straight, curved, key=search.length))
    is_small = len(costs) <= min(_MOST_LISTED, counts.sum() / 3)
    return terms + _listed(terms, known, costs) if is_small and not noise else terms


def _listed(terms: Cost, known: Array, costs: Array) -> Cost:
    """What the terms miss, for each state and action by itself, as for a table of costs."""
    missed, listed = costs - costs_of(terms, known), []
    for row in np.flatnonzero(np.abs(missed * _emphasis(costs)) > 10 * EXACT):
        values = enumerate(known[:, row].tolist())
        path = tuple((Test(Sum((place,)), "==", value), True) for place, value in values)
        listed.append(Term(Shape(), path, float(missed[row])))
    return tuple(listed)


def _emphasis(costs: Array) -> Array:
    """Errors count relative to the cost, or the largest costs would hide all others."""
    sizes = np.abs(costs)
    return 1 / (sizes + (np.median(sizes) or sizes.max() or 1.0))


class _Search:
    def __init__(self, known: Array, costs: Array, counts: Array, noise: float) -> None:
        self._known, self._fields, self._noise = known, range(len(known) - 1), noise
        self._scale = np.sqrt(counts / noise) if noise else _emphasis(costs)
        self._wanted = costs * self._scale
        self.floor = len(costs) * (1.0 if noise else EXACT**2)  # a misfit that is only noise
        subjects = [Sum((place,)) for place in reversed(range(len(known)))]
        subjects += [Sum((one,), (other,)) for one, other in combinations(self._fields, 2)]
        self._tests, cells = list[Test](), []
        for subject in subjects:
            levels, bins = np.unique(subject.of(known), return_inverse=True)
            cells.append(len(self._tests) + bins)
            self._tests += [Test(subject, "<=", level) for level in levels.tolist()]
        rows = np.tile(np.arange(len(costs)), len(subjects))
        self._in_bin = csr_array((np.ones(len(rows)), (np.concatenate(cells), rows)))
        sizes = [len(np.unique(each)) for each in cells]
        self._first_bin = np.repeat(np.cumsum(sizes) - sizes, sizes)

    def straight_shapes(self) -> list[Shape]:
        pairs = combinations_with_replacement(self._fields, 2)
        products = [Shape("product", at) for at in ((), *((at,) for at in self._fields), *pairs)]
        return [*products, *(Shape("difference", at) for at in combinations(self._fields, 2))]

    def curved_shapes(self) -> Iterator[Shape]:
        for place in self._fields:
            if len(values := np.unique(self._known[place])) > 3:
                size = float(np.abs(values).max())
                yield from (Shape("power", (place,), power) for power in _POWERS)
                yield from (Shape("exp", (place,), rate / size) for rate in _RATES)
                yield from (Shape("log", (place,), shift) for shift in (0.0, 1.0))

    def terms(self, shapes: list[Shape], most: int) -> list[Term]:
        terms, best = [Term()], [Term()]
        while len(terms) < most and self.misfit(terms) > self.floor:
            if (term := self._most_helpful(terms, shapes)) is None:
                break
            terms = self._with_best_parameters([*terms, term])
            best = min(best, terms, key=self.length)
            if len(terms) > len(best) + 6:
                break
        return self._pruned(best)

    def misfit(self, terms: list[Term]) -> float:
        return float((self._residuals(terms) ** 2).sum())

    def length(self, terms: list[Term]) -> float:
        """In nats."""
        misfit, count = self.misfit(terms), len(self._wanted)
        fit = 0.5 * count * math.log(max(misfit, self.floor) / self.floor)
        fit += 0.5 * min(misfit, self.floor) if self._noise else 0.0
        sizes = (len(term.conditions) + len(term.shape.places) for term in terms)
        curves = sum(term.shape.kind in CURVES for term in terms)
        return fit + len(terms) * (3 + 0.5 * math.log(count)) + sum(sizes) + 2 * curves

    def with_factors(self, terms: list[Term]) -> Cost:
        columns, sizes = self._columns(terms)
        factors = np.linalg.lstsq(columns, self._wanted)[0] / sizes
        pairs = zip(terms, factors.tolist(), strict=True)
        return tuple(term._replace(factor=float(f"{factor:.10g}")) for term, factor in pairs)

    def _columns(self, terms: list[Term]) -> tuple[Array, Array]:
        """Each of length 1, and the lengths that they had."""
        columns = np.array([term.column(self._known) * self._scale for term in terms])
        columns = columns.reshape(len(terms), len(self._scale)).T
        sizes = np.hypot.reduce(columns, axis=0) + 1e-300
        return columns / sizes, sizes

    def _residuals(self, terms: list[Term]) -> Array:
        columns = self._columns(terms)[0]
        return self._wanted - columns @ np.linalg.lstsq(columns, self._wanted)[0]

    def _most_helpful(self, terms: list[Term], shapes: list[Shape]) -> Term | None:
        basis, residuals = np.linalg.qr(self._columns(terms)[0])[0], self._residuals(terms)
        paths = dict.fromkeys([(), *(term.conditions for term in terms[-_MOST_PARENTS:])])
        paths |= {(*path[:-1], (path[-1][0], not path[-1][1])): None for path in paths if path}
        plain = [Term(shape, path) for path in paths for shape in shapes]
        columns = self._columns(plain)[0].T
        sums = columns @ np.column_stack((residuals, basis))
        helps = _helps(np.column_stack(((columns**2).sum(axis=1), sums)))
        best = int(np.argmax(helps * (1 - 1e-6 * np.arange(len(helps)))))
        found = [(helps[best] * 1.001, plain[best])]
        in_use = dict.fromkeys(term.shape for term in terms[:_MOST_PARENTS])
        for path in (path for path in paths if len(path) < _MOST_CONDITIONS):
            found += [self._best_condition(Term(shape, path), basis, residuals) for shape in in_use]
        most, term = max(found, key=lambda pair: pair[0] * (1 - 1e-6 * len(pair[1].conditions)))
        return term if most > 0 else None

    def _best_condition(self, parent: Term, basis: Array, residuals: Array) -> tuple[float, Term]:
        column = self._columns([parent])[0]
        alone = self._in_bin @ (column * np.column_stack((column, residuals, basis)))
        below = alone.cumsum(axis=0)
        below -= (below - alone)[self._first_bin]
        helps = np.array([_helps(below[-1] - below), _helps(below), 0.999 * _helps(alone)])
        helps *= 1 - 1e-7 * self._first_bin  # among equals, the plainest test
        side, place = np.unravel_index(helps.argmax(), helps.shape)
        test = self._tests[place]._replace(relation="==" if side == 2 else "<=")
        conditions = (*parent.conditions, (test, bool(side)))
        return float(helps[side, place]), parent._replace(conditions=conditions)

    def _with_best_parameters(self, terms: list[Term]) -> list[Term]:
        shapes = list({term.shape: None for term in terms if term.shape.kind in ("power", "exp")})
        if not shapes:
            return terms

        def changed(ratios: Array) -> list[Term]:
            new = {
                shape: shape._replace(parameter=float(shape.parameter * ratio))
                for shape, ratio in zip(shapes, ratios, strict=True)
            }
            return [term._replace(shape=new.get(term.shape, term.shape)) for term in terms]

        settings = {"bounds": (0.2, 4), "max_nfev": 20, "xtol": 1e-12, "gtol": 1e-14}
        found = least_squares(
            lambda at: self._residuals(changed(at)), [1.0] * len(shapes), **settings
        )
        return changed(found.x)

    def _pruned(self, terms: list[Term]) -> list[Term]:
        while terms:
            fewer = [terms[:place] + terms[place + 1 :] for place in range(len(terms))]
            if self.length(best := min(fewer, key=self.length)) >= self.length(terms):
                break
            terms = best
        return terms


def _helps(sums: Array) -> Array:
    """What each column would take off the misfit. A row has its products with itself, the residuals
    and each vector of the basis."""
    new = sums[:, 0] - (sums[:, 2:] ** 2).sum(axis=1)
    return np.divide(sums[:, 1] ** 2, new, out=np.zeros(len(new)), where=new > 1e-10)
