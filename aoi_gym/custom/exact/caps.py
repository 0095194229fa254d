"""Raises each unbounded field's cap until the answer stops moving.

A field's *cap error* estimates what its cap hides, relative to the mean cost. It is from the share
of slots at the cap, and from a geometric tail beyond. Once every cap error is within the tolerance,
all caps rise by an eighth, and the answer must move by no more than the tolerance.
"""

import math
import warnings
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from aoi_gym.custom.exact.past_caps import FarLook
from aoi_gym.custom.exact.space import Ask, StateSpace
from aoi_gym.custom.exact.tables import Caps, Chain
from aoi_gym.custom.slot import CostOverflow
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite

TOLERANCE = 1e-9
NEGLIGIBLE = 1e-15  # states that are reached less often are not examined
_FIRST_CAP = 8
_LOOKED_AT = 16  # states at a cap
_GIVE_UP_STATES = 100_000  # if the cost is still growing


class Attempt(Protocol):
    """An answer at given caps."""

    @property
    def chain(self) -> Chain: ...
    @property
    def ask(self) -> Ask: ...
    @property
    def uncertainty(self) -> float:
        """Of its cost, at these caps."""


Found = TypeVar("Found", bound=Attempt)


class Settled(NamedTuple, Generic[Found]):
    """
    Attributes:
        error: The estimate of what the caps change in the average cost.
        endless: The fields that grow for good.
        is_infinite: Whether the cost does too.
        enough_caps: Those before the last rise, which only confirmed them.
    """

    found: Found
    error: float
    endless: list[int]
    is_infinite: bool
    enough_caps: Caps


class _Tail(NamedTuple):
    """Of one field. `share` is that of the slots at the cap."""

    share: float
    decay: float
    error: float


def checked_tolerance(tolerance: float) -> float:
    if not 1e-12 <= (number := real_number("tolerance", tolerance)) <= 0.1:
        raise ValueError(f"tolerance must be between 1e-12 and 0.1, got {tolerance}")
    return number


def first_caps(space: StateSpace) -> Caps:
    return {field: abs(space.slot.start[field]) + _FIRST_CAP for field in space.slot.unbounded}


def settle(
    space: StateSpace,
    attempt: Callable[[Caps], Found],
    tolerance: float,
    *,
    optimises: bool,
    caps: Caps | None = None,
) -> Settled[Found]:
    """If it `optimises`, a higher cap may change the policy, so no cost is known to be infinite."""
    caps, costs = caps or first_caps(space), list[float]()
    quiet: Found | None = None  # the last attempt, if no cap error asked for more
    what = "the optimum" if optimises else "the policy's cost"
    while True:
        try:
            found = attempt(caps)
        except (LimitError, CostOverflow, ConvergenceError) as error:
            if _keeps_growing(costs):
                raise _may_be_infinite(space, what, costs) from error
            raise
        chain = found.chain
        costs.append(chain.average_cost)
        if not any(chain.tables.at_cap(field).any() for field in caps):
            return Settled(found, 0.0, [], False, caps)

        endless, is_infinite, unsettled = _held_fields(space, found, optimises, tolerance)
        tails = {field: _tail(space, found, field) for field in caps}
        raised = {field: 2 * caps[field] for field in unsettled}
        for field, tail in tails.items():
            if field not in unsettled and tail.error > tolerance / len(caps):
                raised[field] = _raised(caps[field], tail, tail.error * len(caps) / tolerance)
        if is_infinite and not raised:
            return Settled(found, 0.0, endless, True, caps)

        if not raised and quiet is not None:
            moved = abs(chain.average_cost - quiet.chain.average_cost)
            if moved > tolerance * chain.scale + found.uncertainty + quiet.uncertainty:
                raised = {field: cap + cap // 2 for field, cap in caps.items()}
            elif not (raised := _towards_traps(space, found, tails, endless)):
                hidden = chain.scale * sum(tail.error for tail in tails.values())
                return Settled(found, moved + hidden, endless, False, quiet.chain.tables.caps)
        quiet = None if raised else found
        caps = caps | (raised or {field: cap + max(cap // 8, 1) for field, cap in caps.items()})
        if raised and len(chain.chances) > _GIVE_UP_STATES and _keeps_growing(costs):
            raise _may_be_infinite(space, what, costs)


def _held_fields(
    space: StateSpace, found: Attempt, optimises: bool, tolerance: float
) -> tuple[list[int], bool, list[int]]:
    """Of the fields that stay at their caps for good: those that truly never fall, whether that
    makes the cost infinite, and those whose caps must rise to tell."""
    chain = found.chain
    held = {field: chain.held_at_cap(field) for field in chain.tables.caps}
    endless, is_infinite, unsettled = [], False, []
    for field, flags in held.items():
        if not flags.any():
            continue
        together = [other for other in held if held[other][flags].all()]
        look = _look(space, found, flags, together)
        if not look.is_stuck_for_good(field):
            unsettled.append(field)
        elif not optimises and look.cost_grows_without_end():
            endless.append(field)
            is_infinite = True
        elif look.is_flat(every_action=optimises, tolerance=tolerance):
            endless.append(field)
        else:
            unsettled.append(field)
    return endless, is_infinite, unsettled


def _tail(space: StateSpace, found: Attempt, field: int) -> _Tail:
    chain = found.chain
    cap, sizes = chain.tables.caps[field], np.abs(chain.tables.states[:, field])
    shares = chain.shares * ~chain.held_at_cap(field)
    share = float(shares[sizes >= cap].sum())
    if share == 0:
        return _Tail(0.0, 0.0, 0.0)
    decay = min(share / float(shares[sizes >= cap - 1].sum()), 1 - 1 / cap)
    extra = _look(space, found, (sizes >= cap) & (shares > 0), [field]).extra_cost(decay)
    relative = extra / chain.scale if chain.scale else (math.inf if extra else 0.0)
    return _Tail(share, decay, share * (1 / (1 - decay) + relative))


def _raised(cap: int, tail: _Tail, factor: float) -> int:
    """Far enough for the tail to shrink by `factor`, but at most to twice the cap."""
    needed = math.log(2 * factor) / -math.log(tail.decay)
    return cap + math.ceil(min(max(needed, cap / 8), cap))


def _towards_traps(
    space: StateSpace, found: Attempt, tails: dict[int, _Tail], endless: list[int]
) -> Caps:
    """Higher caps, if the policy gets stuck past these, where it may well go. Else it warns."""
    chain, raised = found.chain, Caps()
    for field, tail in tails.items():
        at_cap = chain.tables.at_cap(field) & chain.reached
        if field in endless or not at_cap.any():
            continue
        look = _look(space, found, at_cap, [field])
        stuck = next((value for value in look.values if look.is_stuck_at(value, field)), None)
        if stuck is None:
            continue
        cap = chain.tables.caps[field]
        if tail.share * tail.decay ** (stuck - cap) > NEGLIGIBLE or (
            tail.share == 0 and stuck <= 2 * cap
        ):
            raised[field] = min(stuck, 2 * cap)
        elif look.is_stuck_at(look.values[-1], field):
            name = space.slot.fields[field]
            warnings.warn(
                f"under this policy {name} can grow for good once it is {stuck:,}, so the true "
                f"cost may be infinite; the figures leave that out, as its chance in a slot is "
                f"below {NEGLIGIBLE:g}",
                AccuracyWarning,
                stacklevel=2,
            )
    return raised


def _look(space: StateSpace, found: Attempt, flags: Array, fields: list[int]) -> FarLook:
    """At the commonest of the flagged states, and a spread of the others."""
    chain, flagged = found.chain, np.flatnonzero(flags)
    ranked = flagged[np.argsort(-chain.shares[flagged], kind="stable")]
    commonest, others = ranked[: _LOOKED_AT // 2], ranked[_LOOKED_AT // 2 :]
    chosen = np.append(commonest, others[:: len(others) * 2 // _LOOKED_AT + 1])
    states = space.as_states(chain.tables.states[chosen])
    return FarLook(space, found.ask, chain.tables.caps, states, fields)


def _keeps_growing(costs: list[float]) -> bool:
    """Whether the last three rises of the caps each raised the cost by no less than the last."""
    if len(costs) < 4:
        return False
    first, second, third = np.diff(costs[-4:])
    return bool(third >= 0.9 * second >= 0.81 * first > 1e-6 * abs(costs[-3]))


def _may_be_infinite(space: StateSpace, what: str, costs: list[float]) -> MayBeInfinite:
    fields = " and ".join(space.slot.fields[field] for field in space.slot.unbounded)
    figures = ", ".join(f"{cost:.4g}" for cost in costs[-3:])
    return MayBeInfinite(
        f"{what} on {space.model} may be infinite: it keeps growing ({figures}) as the cap on "
        f"{fields} rises. Check that some policy can bring that down, and that the cost grows "
        "more slowly than long waits become rare"
    )
