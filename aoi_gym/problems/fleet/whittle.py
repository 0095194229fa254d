"""`whittle`: a model's index, and whether it is indexable."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.problems.fleet.fleet import require_a_choice
from aoi_gym.problems.fleet.pivoting import indices_at
from aoi_gym.problems.model.exact.by_state import ByState
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import ModelTables
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import State
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number

_MOST_LINES = 24


class Counterexample(NamedTuple):
    """In `state`, resting is best at the `lower` price, and acting at the `higher`."""

    state: State
    lower: float
    higher: float


class _IndexTable(ByState):
    """Its columns are the index, and the next two prices at which the state's action changes."""

    what, settled_columns = "indices", slice(1)
    tolerance = 1e-6  # what is left is far less, and one more rise would double the time

    def computed(self, tables: ModelTables) -> Array:
        found = indices_at(tables)
        return np.column_stack((found.indices, found.acts_again, found.rests_again))


class WhittleIndices:
    """What `whittle` returns. `str` gives a table.

    Args:
        model, up_to: As for `whittle`.

    Attributes:
        model: As it was given.
        states, indices: [state, field], and the index of each. They are all that can be reached,
            with each unbounded field up to `up_to`.
        indexable: Whether a higher price never makes one of those act where it rested.
        counterexample: Else a `state` and two prices, `lower` and `higher`, that show it.
    """

    def __init__(self, model: Model, up_to: int) -> None:
        self.model, self._space = model, StateSpace(model)
        slot = self._space.slot
        require_a_choice(slot)
        caps = {field: max(up_to, abs(slot.start[field])) + 1 for field in slot.unbounded}
        tables = self._space.tables(caps)
        states = tables.states[
            ~np.any([np.zeros(len(tables.states)), *map(tables.at_cap, caps)], 0)
        ]
        self.states, self._table = (
            states[np.lexsort(states.T[::-1])],
            _IndexTable(self._space, caps),
        )
        self.indices = self._table.of(self.states)[:, 0]
        self._doubt = self._first_doubt()
        self.indexable = self._doubt is None

    @property
    def counterexample(self) -> Counterexample | None:
        if self._doubt is None:
            return None
        row, lower, higher = self._doubt
        return Counterexample(self._space.as_states(self.states[[row]])[0], lower, higher)

    def index(self, state: Any) -> Any:
        """The price on acting at which resting becomes best there. The caps rise as it needs.

        It is infinite if resting never does. If the model is not indexable, it is the least such.

        Args:
            state: One, or an array of them.

        Raises:
            ValueError: It is not a state of this model.
            LimitError: It needs too many states.
        """
        found = self._table.of_observations(state)[..., 0]
        return float(found) if found.ndim == 0 else found

    def _first_doubt(self) -> tuple[int, float, float] | None:
        """A change that moves with the caps is only their doing."""
        before, now = self._table.last_two(self.states)
        index, acts, rests = now.T
        is_true = np.isfinite(acts) & np.isclose(acts, before[:, 1], rtol=1e-4, atol=1e-9)
        if not is_true.any():
            return None
        row = int(is_true.argmax())
        end = min(rests[row], 2 * acts[row] - index[row])
        return row, float(index[row] + acts[row]) / 2, float(acts[row] + end) / 2

    def __str__(self) -> str:
        fields, lines = self._space.slot.fields, []
        for state, index in zip(self.states[:_MOST_LINES], self.indices, strict=False):
            named = ", ".join(f"{name} {value}" for name, value in zip(fields, state, strict=True))
            lines.append(f"  {named}: {round(index, 9) + 0.0:.7g}")
        if len(self.states) > _MOST_LINES:
            lines.append(f"  and {len(self.states) - _MOST_LINES:,} more states")
        return "\n".join([self.verdict(), *lines])

    def verdict(self) -> str:
        """Whether it is indexable, in words."""
        if (found := self.counterexample) is None:
            return f"It is indexable in all {len(self.states):,} states that were examined."
        return (
            f"It is not indexable: in {found.state} resting is best at the price "
            f"{found.lower:.7g}, and acting at {found.higher:.7g}."
        )


def whittle(model: Model, up_to: int = 12) -> WhittleIndices:
    """Find a model's Whittle index: for each state, the price on acting at which resting is best.

    Action 0 rests, and each other pays the price. The cost is the long-run average.

    Args:
        model: Any with at least two actions.
        up_to: How far each unbounded field goes in the table, and in the test of indexability.

    Returns:
        The indices. Its `index(state)` also takes states past the table.

    Raises:
        TypeError: It is no `Model`.
        LimitError: It needs over 40,000 states.
    """
    if not isinstance(model, Model):
        raise TypeError(f"whittle takes one aoi_gym.Model, such as fleet.members[0]; got {model!r}")
    return WhittleIndices(model, whole_number("up_to", up_to))
