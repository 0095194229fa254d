"""A fleet's exact figures, with the members' caps raised until the cost stops moving."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.problems.fleet.product import Product, Solved, require_few
from aoi_gym.problems.fleet.relaxation import Relaxation
from aoi_gym.problems.fleet.shares import long_run_uses
from aoi_gym.problems.model.exact.tables import Caps
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError, MayBeInfinite

_BATCH = 2**15
_FIRST_TAIL = 1e-4  # the share of the slots that the first caps leave out, for a member alone
_HELD, _DOUBLINGS = 0.95, 3  # a decay from which a member counts as stuck; and how often at most
_TIE = 1e-11


class Attempt(NamedTuple):
    """At given caps.

    Attributes:
        uses: By member, [state, action]: its share of the slots.
        drift: By how much those may be off in all.
        solved, best: For the optimum: its values, and the place of each joint state's action.
    """

    product: Product
    uses: list[Array]
    drift: float
    solved: Solved | None = None
    best: Array | None = None

    @property
    def member_costs(self) -> tuple[float, ...]:
        pairs = zip(self.uses, self.product.tables, strict=True)
        return tuple(float((uses * tables.costs).sum()) for uses, tables in pairs)

    @property
    def cost(self) -> float:
        return float(np.dot(self.member_costs, self.product.weights))

    @property
    def scale(self) -> float:
        pairs = zip(self.uses, self.product.tables, self.product.weights, strict=True)
        return sum(weight * float((uses * np.abs(own.costs)).sum()) for uses, own, weight in pairs)

    @property
    def usage(self) -> float:
        return sum(float(uses[:, 1:].sum()) for uses in self.uses)


Attempting = Callable[[Product, Attempt | None], Attempt]


def optimising(tolerance: float) -> Attempting:
    def attempt(product: Product, last: Attempt | None) -> Attempt:
        guess = last and last.solved and product.moved_over(last.solved.values, last.product)
        solved = product.solve(tolerance / 4, guess)
        least, best = np.full(product.shape, np.inf), np.zeros(product.shape, np.uint16)
        for place, values in enumerate(product.action_values(solved.values)):
            is_better = values + _TIE * np.abs(values) < least
            least[is_better], best[is_better] = values[is_better], place
        chances = [best == place for place in range(len(product.actions))]
        return Attempt(product, *long_run_uses(product, chances, tolerance / 10), solved, best)

    return attempt


def following(asker: Asker, channels: int, tolerance: float, most_states: float) -> Attempting:
    def attempt(product: Product, last: Attempt | None) -> Attempt:
        if (count := math.prod(product.shape)) > most_states:
            raise LimitError(f"{count:,} joint states are too many for a quick score")
        chances = np.ones((len(product.actions), count))
        for first in range(0, count, _BATCH):
            own = asker.in_any_order(product.states(first, first + _BATCH))
            for row, joint in zip(chances, product.actions, strict=True):
                # Once the channels are full, what the other members ask for does not matter.
                acting = np.flatnonzero(joint)
                heard = acting[-1] + 1 if len(acting) == channels else len(joint)
                row[first : first + _BATCH] = own[:, range(heard), joint[:heard]].prod(axis=1)
        by_action = list(chances.reshape(-1, *product.shape))
        return Attempt(product, *long_run_uses(product, by_action, tolerance / 10))

    return attempt


def first_caps(relaxed: Relaxation) -> list[Caps]:
    """From each member's optimum alone. It raises if even those are too many together."""
    fleet, by_group = relaxed.fleet, []
    require_few(len(fleet))
    for group, (alone, weight) in enumerate(relaxed.groups):
        chain = alone.optimum(relaxed.corner(group).caps, relaxed.best.price / weight).chain
        usual = np.abs(chain.tables.states[chain.shares > _FIRST_TAIL]).max(axis=0)
        least = np.maximum(usual, np.abs(alone.space.slot.start)) + 2 + len(fleet) // fleet.channels
        by_group.append({field: int(least[field]) for field in chain.tables.caps})
    return [by_group[group] for group in relaxed.group_of]


def product_at(relaxed: Relaxation, caps: list[Caps]) -> Product:
    members = (relaxed.groups[group][0] for group in relaxed.group_of)
    tables = [alone.tables(own) for alone, own in zip(members, caps, strict=True)]
    return Product(tables, relaxed.fleet.weights, relaxed.fleet.channels)


def settled(relaxed: Relaxation, attempt: Attempting, tolerance: float) -> tuple[Attempt, float]:
    """Also an estimate of what the caps change in the cost."""
    caps, last, stuck_rounds = first_caps(relaxed), None, 0
    while True:
        try:
            found = attempt(product_at(relaxed, caps), last)
        except LimitError:
            if stuck_rounds < 2:
                raise
            raise _may_be_infinite(relaxed) from None
        moved = abs(found.cost - last.cost) + found.drift * found.scale if last else math.inf
        tails = [_tails(found, member) for member in range(len(caps))]
        if not any(tails):
            return found, 0.0
        hidden = found.scale * sum(error for own in tails for error, _ in own.values())
        is_stuck = any(
            decay > _HELD and error > tolerance for own in tails for error, decay in own.values()
        )
        if moved <= tolerance * found.scale and (hidden <= tolerance * found.scale or stuck_rounds):
            return found, float(moved + min(hidden, tolerance * found.scale))
        stuck_rounds = (stuck_rounds + 1) * is_stuck
        if stuck_rounds > _DOUBLINGS and found.solved is None and moved > 0.1 * found.scale:
            raise _may_be_infinite(relaxed)
        wanted = tolerance / sum(map(len, tails)) / 2
        caps = [_raised(own, tail, wanted) for own, tail in zip(caps, tails, strict=True)]
        last = found


def _tails(found: Attempt, member: int) -> dict[int, tuple[float, float]]:
    """By each field that can reach its cap: the relative error, and the shares' decay there."""
    tables, shares, tails = found.product.tables[member], found.uses[member].sum(axis=1), {}
    costs = found.product.weights[member] * np.abs(tables.costs).max(axis=1)
    for field, cap in tables.caps.items():
        sizes = np.abs(tables.states[:, field])
        if sizes.max() >= cap:
            share = float(shares[sizes >= cap].sum())
            decay = min(share / (shares[sizes >= cap - 1].sum() or 1.0), 1 - 1e-3)
            rise = max(costs[sizes >= cap].max() - costs[sizes < cap].max(), 0.0)
            tails[field] = share * (1 + rise / (found.scale or 1.0)) / (1 - decay), decay
    return tails


def _raised(caps: Caps, tails: dict[int, tuple[float, float]], wanted: float) -> Caps:
    raised = dict(caps)
    for field, (error, decay) in tails.items():
        needed = math.log(error / wanted) / -math.log(decay) if error > wanted else 0
        raised[field] += max(math.ceil(min(needed, caps[field])), 1)
    return raised


def _may_be_infinite(relaxed: Relaxation) -> MayBeInfinite:
    return MayBeInfinite(
        f"the cost on {relaxed.fleet} may be infinite: a member stays at its cap, however that "
        "rises. Check that every member is served, or use simulate"
    )
