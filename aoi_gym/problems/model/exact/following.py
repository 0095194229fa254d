"""The chain of a given policy, and the long-run mean of anything under it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.policies.base import NotRepeatable
from aoi_gym.problems.model.exact.caps import Attempt, CapSearch, Diverges
from aoi_gym.problems.model.exact.quantities import Quantity, usage_of
from aoi_gym.problems.model.exact.space import Ask, StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.model import has_usage
from aoi_gym.support.arrays import Array, with_room
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.row_index import RowIndex

ROUNDING = 1e-13
_BATCH = 8192
_FIRST_STATES = 100  # are the commonest. Among the others, rounding may tip a few near ties.
_MORE_STATES = 50_000  # that a further mean may take, beyond four times the cost's


class Followed(NamedTuple):
    chain: ModelChain
    ask: Ask
    uncertainty: float


def follow(space: StateSpace, ask: Ask, caps: Caps) -> Followed:
    tables = space.tables_under(caps, ask)
    chain = ModelChain(tables, ask(tables.states))
    return Followed(chain, ask, ROUNDING * chain.scale)


class Remembered:
    """Each state is asked about once, so a network's rounding cannot give it two answers."""

    def __init__(self, ask: Ask, field_count: int, action_count: int) -> None:
        self._ask, self._index = ask, RowIndex(field_count)
        self._chances = np.zeros((0, action_count))

    def __call__(self, states: Any) -> Array:
        index, known = self._index, self._index.count
        numbers = index.add(np.asarray(states, np.int64))
        self._chances = with_room(self._chances, index.count)
        try:
            for first in range(known, index.count, _BATCH):
                batch = slice(first, min(first + _BATCH, index.count))
                self._chances[batch] = self._ask(index.rows[batch])
        except BaseException:  # those states have no answer yet
            self._index = RowIndex.of(index.rows[:known])
            raise
        return self._chances[numbers]

    def is_unchanged(self) -> bool:
        """A network may have been trained further."""
        known = self._index.rows[: self._index.count]
        first, spread = known[:_FIRST_STATES], known[:: len(known) // 500 + 1]
        states = np.concatenate((first, spread))
        try:
            differs = np.abs(self._ask(states) - self(states)).max(axis=1) > 1e-4
        except NotRepeatable:  # it is compared with its earlier answers too
            return False
        return not differs[: len(first)].any() and differs.sum() <= len(spread) // 200


def further_mean(space: StateSpace, found: Attempt, quantity: Quantity, tolerance: float) -> float:
    """`found` has settled for the cost. Its caps rise further if `quantity` needs that."""
    last = found

    def attempt(caps: Caps) -> Attempt:
        nonlocal last
        if last is found:
            space.require_unchanged()
        if len(last.chain.chances) > _MORE_STATES + 4 * len(found.chain.chances):
            raise LimitError("it needs too many states")
        last = follow(space, found.ask, caps)
        return last

    try:
        search = CapSearch(space, attempt, [quantity], tolerance, optimises=False)
        return search.settle(checked=found).means[0].cost
    except Diverges as diverges:
        return diverges.limit
    except LimitError as error:
        warnings.warn(
            f"the mean of the {quantity.name} is only that at the highest caps that could be "
            f"tried, and may be far off: {error}",
            AccuracyWarning,
            stacklevel=3,
        )
        return quantity.mean(last.chain)


def mean_usage(space: StateSpace, found: Attempt, tolerance: float) -> float:
    return further_mean(space, found, usage_of(space), tolerance) if has_usage(space.model) else 0.0
