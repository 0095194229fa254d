"""How large a model will be at higher caps, so that one past the limit is refused early."""

import math

import numpy as np

from aoi_gym.problems.model.exact import space as limits
from aoi_gym.problems.model.exact.past_caps import with_fields
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.support.errors import ModelError

_MARGIN = 1.25  # nearer the limit than this, only building the states can tell
_SLOW_TO_BUILD = 0.2  # of the limit
_TRIED_STATES = 32


def require_room(
    space: StateSpace, tables: ModelTables, caps: Caps, likely: Caps | None = None
) -> None:
    """For `caps`. If those take long to build, also for the `likely` ones after them."""
    count = len(tables.states)
    fullness = max(count / limits.MAX_STATES, tables.moves.nnz / limits.MAX_MOVES)
    if likely and fullness * math.prod(_factors(tables, caps).values()) > _SLOW_TO_BUILD:
        caps = {field: max(cap, likely[field]) for field, cap in caps.items()}
    factors = _factors(tables, caps)
    if fullness * math.prod(factors.values()) <= _MARGIN:
        return
    growing = [field for field in factors if _grows_to(space, tables, field, caps[field])]
    factor = math.prod(factors[field] for field in growing)
    if fullness * factor > _MARGIN:
        named = ", ".join(f"{space.slot.fields[field]} {cap:,}" for field, cap in caps.items())
        raise space.too_large(
            f"the caps {named} would need about {count * factor:.1e} states and "
            f"{tables.moves.nnz * factor:.1e} moves"
        )


def _factors(tables: ModelTables, caps: Caps) -> dict[int, float]:
    """Each further value of a field is taken to add as many states as the last below its cap."""
    factors = {}
    for field, cap in tables.caps.items():
        sizes = np.abs(tables.states[:, field])
        layer = min(np.count_nonzero(sizes == cap), np.count_nonzero(sizes == cap - 1))
        factors[field] = 1 + (caps[field] - cap) * int(layer) / len(sizes)
    return factors


def _grows_to(space: StateSpace, tables: ModelTables, field: int, cap: int) -> bool:
    """A field may be listed as unbounded, and yet have a bound."""
    at_cap = tables.states[tables.at_cap(field)]
    for state in space.as_states(at_cap[:: len(at_cap) // _TRIED_STATES + 1]):
        for action in range(space.action_count):
            try:
                outcomes = space.far_outcomes(with_fields(state, [field], cap - 1), action)
            except ModelError:
                return False
            if any(abs(following[field]) >= cap for following in outcomes):
                return True
    return False
