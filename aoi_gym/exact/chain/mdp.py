"""`to_mdp`: the link as explicit matrices, for outside solvers."""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.link import Link, opportunities, require_link
from aoi_gym.penalty import Penalty
from aoi_gym.policies.layout import Layout
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.compiled import inlined, int64, kernel
from aoi_gym.support.errors import LimitError
from aoi_gym.transition import advance

MAX_ENTRIES = 40_000_000
_COLUMNS = ("age", "remaining", "size", "arrival", "waited", "held", "held_size", "sent")
_advance = inlined(advance)


@dataclass(frozen=True)
class MDP:
    """One step is one slot, and the age stops growing at `max_age`.

    Attributes:
        states: One row a state, with the `columns`.
        costs: The cost of each state, whatever the action.
        transitions: A sparse [state, next state] matrix for skip, and one for switch.
        initial: The distribution of the state after a reset.
        columns: `age`, `remaining`, `size` and `arrival`. With `gaps`, `waited`: the slots since
            the last arrival. With a buffer, `held` and `held_size`: the held update's own size,
            and that plus its wait; both 0 if there is none, or an arrival has replaced it. With a
            price, `sent`: whether the slot before sent, which is charged for here, one slot late.
        sends: [state, action]: whether the slot sends.
    """

    states: Array
    costs: Array
    transitions: tuple[csr_array, csr_array]
    initial: Array
    columns: tuple[str, ...]
    sends: Array


class SlotChances(NamedTuple):
    """
    Attributes:
        arrivals: 0, and then each size that an arrival can show.
        shown: The chances of those sizes.
        hazard: By the slots since the last arrival: the chance of one.
        first: The chance of each of the `arrivals` after a reset.
        ends: By `remaining`: the chance that the update ends in this slot.
    """

    arrivals: Array
    shown: Array
    hazard: Array
    first: Array
    ends: Array

    @classmethod
    def of(cls, link: Link) -> "SlotChances":
        gaps, gap_chance, filled = opportunities(link)
        sizes, ends = link.sizes, np.zeros(link.max_size + 1)
        shown = np.ones(1) if link.hidden else sizes.probabilities
        ends[1:] = _hazard(sizes.support, sizes.probabilities)[::-1] if link.hidden else 0
        ends[1] = 1.0
        first = np.concatenate(([1 - filled], filled * shown))
        arrivals = np.append(0, Layout.of(link).arrivals)
        return cls(arrivals, shown, filled * _hazard(gaps, gap_chance), first, ends)


def to_mdp(link: Link, max_age: int) -> MDP:
    """See `aoi_gym.to_mdp`."""
    layout, largest = Layout.of(require_link(link)), link.max_size
    max_age = whole_number("max_age", max_age, least=largest * (1 + link.buffer))
    count, longest = len(layout.arrivals), int(opportunities(link)[0][-1])
    quiet = longest * (1 + link.buffer * count * (largest // 2 if link.p else 1))
    entries = (max_age + 1) * layout.row_count * (count + quiet) * (count + 1)
    if entries > MAX_ENTRIES:
        raise LimitError(
            f"{link} with max_age={max_age} needs up to {entries:,} matrix entries, and the limit "
            f"is {MAX_ENTRIES:,}; lower max_age, or use solve, which needs no matrices"
        )
    arrivals, shown, hazard, first, ends = SlotChances.of(link)
    states, sends, moves, chances = _explore(
        arrivals,
        shown,
        hazard,
        first,
        ends,
        link.loss,
        link.buffer,
        link.price > 0,
        link.min_size,
        max_age,
    )

    order = np.lexsort(states.T[::-1])
    rank = np.argsort(order)
    initial = np.zeros(len(states))
    initial[rank[: np.count_nonzero(first)]] = first[first > 0]

    def matrix(action: int) -> csr_array:
        origin, _, target = moves[moves[:, 1] == action].T
        indices = (rank[origin].astype(np.int32), rank[target].astype(np.int32))
        return csr_array((chances[moves[:, 1] == action], indices), shape=(len(states),) * 2)

    states = states[order]
    costs = Penalty.of(link.penalty).at(states[:, 0]) + link.price * states[:, -1]
    kept = np.array([*[True] * 4, link.gaps is not None, link.buffer, link.buffer, link.price > 0])
    columns = tuple(compress(_COLUMNS, kept))
    sends = sends.reshape(-1, 2)[order]
    return MDP(
        states=states[:, kept],
        costs=costs,
        transitions=(matrix(0), matrix(1)),
        initial=initial,
        columns=columns,
        sends=sends,
    )


def _hazard(values: Array, chances: Array) -> Array:
    """For n from 1: the chance of n, given at least n."""
    each = np.zeros(values[-1])
    each[values - 1] = chances
    return each / np.cumsum(each[::-1])[::-1]


@kernel
def _explore(
    arrivals: Array,
    size_chance: Array,
    hazard: Array,
    first: Array,
    ends: Array,
    loss: float,
    buffer: bool,
    priced: bool,
    least_age: int,
    max_age: int,
) -> tuple[Array, Array, Array, Array]:
    """Breadth first from the reset: states, sends, (state, action, next state) and chances."""
    states = [(least_age, 0, 0, arrivals[k], 0, 0, 0, 0) for k in range(len(first)) if first[k] > 0]
    number = {states[index]: index for index in range(len(states))}
    sends, moves, chances = [], [], []
    origin = 0
    while origin < len(states):
        age, remaining, size, arrival, waited, held, held_size, _ = states[origin]
        for action in range(2):
            # A secret shows only as its update ends, so drawing it anew each slot is the same.
            # The first try has none, and finds the `remaining` of whatever is sent.
            left = 0
            for outcome in range(3):  # goes on; ends; ends and is lost
                secret = 2 * max(left - 1, 0) + outcome - 1 if outcome else 0
                now = (age, remaining, size, secret, held, held_size, secret)
                then, _, _, sent = _advance(now, arrival, secret, action == 1, buffer)
                if outcome == 0:
                    left = then[1] + sent
                    sends.append(sent)
                likely = (1 - ends[left], ends[left] * (1 - loss), ends[left] * loss)[outcome]
                for k in range(len(arrivals)):
                    chance = hazard[waited] * size_chance[k - 1] if k else 1 - hazard[waited]
                    if chance * likely > 0:
                        since = 0 if k or len(hazard) == 1 else waited + 1
                        state = (
                            min(then[0], max_age),
                            then[1],
                            then[2],
                            arrivals[k],
                            since,
                            then[4] * (k == 0),
                            then[5] * (k == 0) * (then[4] > 0),
                            int64(sent & priced),
                        )
                        if state not in number:
                            number[state] = len(states)
                            states.append(state)
                        moves.append((np.int32(origin), np.int32(action), np.int32(number[state])))
                        chances.append(chance * likely)
        origin += 1
    return np.array(states), np.array(sends), np.array(moves), np.array(chances)
