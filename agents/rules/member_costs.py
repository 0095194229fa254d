"""Each member's cost, from rewards that show only the sum of all of theirs."""

import numpy as np

from agents.rules.costs import Cost, Shape, Term
from agents.rules.trees import Sum, Test
from aoi_gym.support.arrays import Array

_NEGLIGIBLE = 1e-6  # a term's part of the whole cost's spread


class MemberCosts:
    """Least squares. A member has a term for each field, its square, and each way to act."""

    def __init__(self, members: int, fields: int, actions: int) -> None:
        shapes = [Shape("product", (field,) * power) for power in (1, 2) for field in range(fields)]
        acts = [((Test(Sum((fields,)), "==", action), True),) for action in range(1, actions)]
        self._terms = [*map(Term, shapes), *(Term(Shape(), path) for path in acts)]
        self._members = members
        self.products = np.zeros(
            (self.unknowns + 2,) * 2
        )  # of 1, each member's terms, and the cost

    @property
    def unknowns(self) -> int:
        return self._members * len(self._terms)

    def add(self, states: Array, actions: Array, costs: Array) -> None:
        """`states` is [slot, member, field]."""
        known = np.concatenate((states, actions[..., None]), axis=2).reshape(actions.size, -1).T
        terms = np.column_stack([term.column(known) for term in self._terms])
        rows = np.column_stack((np.ones(len(costs)), terms.reshape(len(costs), -1), costs))
        self.products += rows.T @ rows

    def fitted(self) -> list[Cost]:
        """By member. What all of them pay alike cannot be told apart, and makes no difference."""
        sums, count = self.products[0, 1:], self.products[0, 0]
        centred = self.products[1:, 1:] - np.outer(sums, sums) / count
        spreads = np.sqrt(np.diag(centred).clip(0))
        spreads[spreads <= 1e-6 * np.sqrt(np.diag(self.products)[1:])] = np.inf  # it never changed
        scaled = centred / np.outer(spreads, spreads)
        parts = np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1], rcond=1e-10)[0]
        is_kept = np.abs(parts) > _NEGLIGIBLE
        factors = np.zeros(len(parts))
        factors[is_kept] = parts[is_kept] * spreads[-1] / spreads[:-1][is_kept]
        return [
            tuple(
                term._replace(factor=factor)
                for term, factor in zip(self._terms, own, strict=True)
                if factor
            )
            for own in factors.reshape(self._members, -1).tolist()
        ]
