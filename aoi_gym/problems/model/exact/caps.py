"""Raises each unbounded field's cap until the answer stops moving.

A field's *cap error* estimates what its cap hides, relative to the mean that is asked for. It is
from the share of slots at the cap, and from a geometric tail beyond. Once every cap error is within
the tolerance, all caps rise by an eighth, and the answer must move by no more than the tolerance.
Then it is checked outside its caps: for a trap, and if it is an optimum, for a better policy.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from aoi_gym.problems.model.exact.endless import Verdict, judge
from aoi_gym.problems.model.exact.extrapolation import limit_of, spaced_caps
from aoi_gym.problems.model.exact.forecast import require_room
from aoi_gym.problems.model.exact.further import further_caps
from aoi_gym.problems.model.exact.past_caps import FarLook
from aoi_gym.problems.model.exact.quantities import Quantity
from aoi_gym.problems.model.exact.space import Ask, StateSpace
from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.slot import LARGEST_COST, CostOverflow
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import real_number
from aoi_gym.support.errors import AccuracyWarning, ConvergenceError, LimitError, MayBeInfinite
from aoi_gym.support.scores import Estimate

TOLERANCE = 1e-9
NEGLIGIBLE = 1e-15  # states that are reached less often are not examined
_FIRST_CAP = 8
_GIVE_UP_STATES = 100_000  # if the cost is still growing
_NEAR_OVERFLOW = 1e50


class Attempt(Protocol):
    """An answer at given caps."""

    @property
    def chain(self) -> ModelChain: ...
    @property
    def ask(self) -> Ask: ...
    @property
    def uncertainty(self) -> float:
        """Of its cost, at these caps."""


Found = TypeVar("Found", bound=Attempt)
Infinite = TypeVar("Infinite", bound=MayBeInfinite)


class Settled(NamedTuple, Generic[Found]):
    """
    Attributes:
        means: Of each quantity, with an estimate of what the caps change in it.
        endless: The fields that grow for good. The first mean may then be infinite.
        enough_caps: Those before the last rise, which only confirmed them.
    """

    found: Found
    means: list[Estimate]
    endless: list[int]
    enough_caps: Caps


class Diverges(MayBeInfinite):
    """The mean rose ever faster, until a float could not hold its terms."""

    limit = math.inf


class _Tail(NamedTuple):
    """Of one field. `share` is that of the slots at the cap, and `errors` are by quantity."""

    share: float
    decay: float
    errors: list[float]


def checked_tolerance(tolerance: float) -> float:
    if not 1e-12 <= (number := real_number("tolerance", tolerance)) <= 0.1:
        raise ValueError(f"tolerance must be between 1e-12 and 0.1, got {tolerance}")
    return number


def first_caps(space: StateSpace) -> Caps:
    return {field: abs(space.slot.start[field]) + _FIRST_CAP for field in space.slot.unbounded}


def _confirming(caps: Caps) -> Caps:
    return {field: cap + max(cap // 8, 1) for field, cap in caps.items()}


class CapSearch(Generic[Found]):
    """If it `optimises`, a higher cap may change the policy, so no mean is known to be infinite."""

    def __init__(
        self,
        space: StateSpace,
        attempt: Callable[[Caps], Found],
        quantities: Sequence[Quantity],
        tolerance: float,
        optimises: bool,
    ) -> None:
        self._space, self._attempt, self._quantities = space, attempt, quantities
        self._tolerance, self._optimises = tolerance, optimises
        self._history: list[float] = []  # of the first mean
        self._useful = Caps()  # at which a better policy was found

    def settle(self, caps: Caps | None = None, checked: Found | None = None) -> Settled[Found]:
        """`checked` is an answer that has settled for another quantity. It may do as it is."""
        found = checked or self._attempt(caps or first_caps(self._space))
        quiet = checked  # the last attempt, if no cap error asked for more
        while True:
            chain, caps = found.chain, found.chain.tables.caps
            means = [quantity.mean(chain) for quantity in self._quantities]
            self._history.append(means[0])
            if not any(chain.tables.at_cap(field).any() for field in caps):
                return Settled(found, list(map(Estimate, means)), [], caps)
            verdict, tails = self._held(found), {field: self._tail(found, field) for field in caps}
            raised = self._raised_by_errors(caps, verdict, tails)
            if verdict.is_infinite and not raised:
                return Settled(found, [Estimate(math.inf)], verdict.endless, caps)
            if not raised and quiet is not None:
                moved = self._moved(found, quiet)
                if max(moved, default=0) > self._tolerance:
                    raised = {field: cap + cap // 2 for field, cap in caps.items()}
                elif found is checked or not (raised := self._outside(found, verdict, tails)):
                    estimates = self._estimates(found, quiet, list(tails.values()))
                    return Settled(found, estimates, verdict.endless, quiet.chain.tables.caps)
            if raised and len(chain.chances) > _GIVE_UP_STATES and self._keeps_growing():
                raise self._may_be_infinite(MayBeInfinite)
            quiet = None if raised else found
            last_needed = _confirming(caps | raised)
            raised = raised or last_needed
            try:
                require_room(self._space, chain.tables, last_needed, self._likely(caps, tails))
                if found is not checked:
                    self._space.release_if_large(chain.tables)
                following = self._attempt(caps | raised)
                for quantity in self._quantities:
                    quantity.table(following.chain.tables)  # it may overflow
            except (LimitError, CostOverflow, ConvergenceError) as error:
                if isinstance(error, CostOverflow) and self._is_near_overflow(found):
                    return self._extrapolated(found, list(raised), verdict.endless)
                if self._keeps_growing():
                    raise self._may_be_infinite(MayBeInfinite) from error
                raise
            found = following

    def _held(self, found: Found) -> Verdict:
        held = {field: found.chain.held_at_cap(field) for field in found.chain.tables.caps}
        looks = {
            field: self._look(found, flags, [n for n in held if held[n][flags].all()], held=True)
            for field, flags in held.items()
            if flags.any()
        }
        return judge(looks, self._optimises, self._tolerance)

    def _tail(self, found: Found, field: int) -> _Tail:
        chain = found.chain
        cap, sizes = chain.tables.caps[field], np.abs(chain.tables.states[:, field])
        shares = chain.shares * ~chain.held_at_cap(field)
        if (share := float(shares[sizes >= cap].sum())) == 0:
            return _Tail(0.0, 0.0, [0.0] * len(self._quantities))
        decay = min(share / float(shares[sizes >= cap - 1].sum()), 1 - 1 / cap)
        look, errors = self._look(found, (sizes >= cap) & (shares > 0), [field]), []
        for quantity in self._quantities:
            hidden, scale = look.hidden(quantity, decay), quantity.scale(chain)
            relative = hidden / scale if scale else (math.inf if hidden else 0.0)
            errors.append(share * (1 / (1 - decay) + relative))
        return _Tail(share, decay, errors)

    def _raised_by_errors(self, caps: Caps, verdict: Verdict, tails: dict[int, _Tail]) -> Caps:
        """Far enough for each tail to shrink as it must, but at most to twice the cap."""
        raised = {field: 2 * caps[field] for field in verdict.unsettled}
        for field, tail in tails.items():
            if field not in raised and (needed := self._needed_rise(tail, len(caps))):
                cap = caps[field]
                raised[field] = cap + math.ceil(min(max(needed, cap / 8), cap))
        return raised

    def _needed_rise(self, tail: _Tail, field_count: int) -> float:
        factor = max(tail.errors) * field_count / self._tolerance
        return math.log(2 * factor) / -math.log(tail.decay) if factor > 1 else 0.0

    def _likely(self, caps: Caps, tails: dict[int, _Tail]) -> Caps:
        """A low guess at the last caps, from the tails that fall clearly."""
        rises = {
            field: self._needed_rise(tail, len(caps))
            for field, tail in tails.items()
            if tail.decay < 1 - 2 / caps[field]
        }
        enough = {
            field: cap + int(min(0.75 * rises.get(field, 0), 4 * cap))
            for field, cap in caps.items()
        }
        return _confirming(enough)

    def _moved(self, found: Found, quiet: Found) -> list[float]:
        """Relative to each quantity's scale, and beyond what the solver leaves open."""
        noise, moved = found.uncertainty + quiet.uncertainty, []
        for quantity in self._quantities:
            apart = abs(quantity.mean(found.chain) - quantity.mean(quiet.chain)) - noise
            if apart > 0:
                moved.append(apart / (quantity.scale(found.chain) or 1e-300))
        return moved

    def _estimates(self, found: Found, quiet: Found, tails: list[_Tail]) -> list[Estimate]:
        estimates = []
        for place, quantity in enumerate(self._quantities):
            mean = quantity.mean(found.chain)
            hidden = quantity.scale(found.chain) * sum(tail.errors[place] for tail in tails)
            estimates.append(Estimate(mean, abs(mean - quantity.mean(quiet.chain)) + hidden))
        return estimates

    def _outside(self, found: Found, verdict: Verdict, tails: dict[int, _Tail]) -> Caps:
        """Other caps, if something past these calls for them."""
        tails = {field: tail for field, tail in tails.items() if field not in verdict.endless}
        if (raised := self._towards_traps(found, tails)) or not self._optimises:
            return raised
        tables = found.chain.tables
        for raised in further_caps(self._space, tables, list(tails)):
            try:
                further = self._attempt(tables.caps | raised)
            except (LimitError, CostOverflow, ConvergenceError):
                continue
            if max(self._moved(further, found), default=0) > self._tolerance:
                self._useful |= raised
                return first_caps(self._space) | self._useful  # it may need less of the others
        return {}

    def _towards_traps(self, found: Found, tails: dict[int, _Tail]) -> Caps:
        """Higher caps, if the policy gets stuck past these, where it may well go. Else it warns."""
        chain, raised = found.chain, Caps()
        for field, tail in tails.items():
            if not (at_cap := chain.tables.at_cap(field) & chain.reached).any():
                continue
            look, cap = self._look(found, at_cap, [field]), chain.tables.caps[field]
            reach = cap + (math.log(NEGLIGIBLE) / math.log(tail.decay) if tail.decay else cap)
            if not look.may_be_stuck(field, reach):
                continue
            stuck = next((value for value in look.values if look.is_stuck_at(value, field)), None)
            if stuck is None:
                continue
            if tail.share * tail.decay ** (stuck - cap) > NEGLIGIBLE or (
                tail.share == 0 and stuck <= 2 * cap
            ):
                raised[field] = min(stuck, 2 * cap)
            elif look.is_stuck_at(look.values[-1], field):
                warnings.warn(
                    f"under this policy {self._space.slot.fields[field]} can grow for good once it "
                    f"is {stuck:,}, so the true cost may be infinite; the figures leave that out, "
                    f"as its chance in a slot is below {NEGLIGIBLE:g}",
                    AccuracyWarning,
                    stacklevel=2,
                )
        return raised

    def _look(self, found: Found, flags: Array, fields: list[int], held: bool = False) -> FarLook:
        return FarLook(self._space, found.ask, found.chain, flags, fields, self._quantities, held)

    def _is_near_overflow(self, found: Found) -> bool:
        """And not at a cliff, such as a cost of `inf` that is meant to forbid an age."""
        tables = found.chain.tables
        known = (tables.costs, tables.usage, *(each.table(tables) for each in self._quantities))
        return max(np.abs(table).max() for table in known) > _NEAR_OVERFLOW

    def _extrapolated(self, found: Found, rising: list[int], endless: list[int]) -> Settled[Found]:
        caps = found.chain.tables.caps
        chains = [self._attempt(lower).chain for lower in spaced_caps(caps, rising)]
        limits = [limit_of([each.mean(chain) for chain in chains]) for each in self._quantities]
        for quantity, (limit, error) in zip(self._quantities, limits, strict=True):
            if math.isinf(limit):
                diverges = self._may_be_infinite(Diverges)
                diverges.limit = limit
                raise diverges
            if error > max(self._tolerance, 1e-6) * quantity.scale(found.chain):
                fields = " and ".join(self._space.slot.fields[field] for field in rising)
                raise LimitError(
                    f"on {self._space.label} the {quantity.name} passes {LARGEST_COST:g} as "
                    f"{fields} grows, before its mean has settled near {limit:.4g}; limit it with "
                    "min, or raise the tolerance"
                )
        return Settled(found, limits, endless, caps)

    def _keeps_growing(self) -> bool:
        """Whether the caps' last three rises each raised the mean by as much as the last."""
        if len(self._history) < 4:
            return False
        first, second, third = np.diff(self._history[-4:])
        return bool(third >= 0.9 * second >= 0.81 * first > 1e-6 * abs(self._history[-3]))

    def _may_be_infinite(self, kind: type[Infinite]) -> Infinite:
        slot, name = self._space.slot, self._quantities[0].name
        what = "the optimum" if self._optimises and name == "cost" else f"the policy's {name}"
        fields = " and ".join(slot.fields[field] for field in slot.unbounded)
        figures = ", ".join(f"{mean:.4g}" for mean in self._history[-3:])
        return kind(
            f"{what} on {self._space.label} may be infinite: it keeps growing ({figures}) as the "
            f"cap on {fields} rises. Check that some policy can bring that down, and that the "
            f"{name} grows more slowly than long waits become rare"
        )
