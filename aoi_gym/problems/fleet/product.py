"""A few members together, at given caps. An array over their joint states has an axis for each.

A slot is each member's matrix, applied along its own axis. The product's matrix is never built.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.problems.model.exact.tables import ModelTables
from aoi_gym.problems.model.policies import NearestRows
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place
from aoi_gym.support.errors import ConvergenceError, LimitError
from aoi_gym.support.progress import SlowWork

MAX_SIZE = 60_000_000  # joint states times joint actions
MAX_MEMBERS = 8
DAMPING = 0.3  # the share of the old that stays, so that a periodic chain settles
MOST_SWEEPS = 20_000
SLOW = 2e-3  # a decay in each sweep, below which it pays to jump ahead
_FAR_APART = 1e3  # costs of a slot, between the values of states that never meet

Joint = tuple[int, ...]  # an action for each member


def joint_actions(members: int, actions: int, channels: int) -> list[Joint]:
    """In order, with the first member's action changing slowest."""
    found: list[Joint] = [()]
    for _ in range(members):
        found = [
            (*begun, action)
            for begun in found
            for action in range(actions if np.count_nonzero(begun) < channels else 1)
        ]
    return found


def require_few(members: int) -> None:
    if members > MAX_MEMBERS:
        raise LimitError(
            f"at most {MAX_MEMBERS} members are solved together, and there are {members:,}. Use "
            "simulate and lower_bound"
        )


def require_room(sizes: Sequence[int], actions: int, channels: int) -> None:
    count = len(sizes)
    joint = sum(
        math.comb(count, acting) * (actions - 1) ** acting for acting in range(channels + 1)
    )
    if math.prod(sizes) * joint > MAX_SIZE:
        raise LimitError(
            f"{count:,} members with up to {max(sizes):,} states each are too many to solve "
            f"together: joint states times joint actions may be {MAX_SIZE:.0e}. Use simulate and "
            "lower_bound"
        )


class Solved(NamedTuple):
    """`values` are relative. The `bounds` are on the least average cost from the start."""

    values: Array
    bounds: tuple[float, float]


class Product:
    def __init__(
        self, tables: Sequence[ModelTables], weights: Sequence[float], channels: int
    ) -> None:
        self.tables, self.weights, self._channels = tables, weights, channels
        self.shape, actions = tuple(len(each.states) for each in tables), tables[0].costs.shape[1]
        require_room(self.shape, actions, min(channels, len(tables)))
        self.actions = joint_actions(len(tables), actions, channels)
        self.start = tuple(each.start for each in tables)
        self._moves = [[each.moves[act::actions] for act in range(actions)] for each in tables]
        self._back = [[moves.T.tocsr() for moves in own] for own in self._moves]
        self.nearest = [NearestRows.at_caps(each.states, each.caps) for each in tables]

    def rows_of(self, observations: Array) -> tuple[Array, ...]:
        """For [observation, member, field]: an index into the joint states."""
        return tuple(rows.of(observations[:, member]) for member, rows in enumerate(self.nearest))

    def states(self, first: int, end: int) -> Array:
        """[joint state, member, field], of those with these flat indices."""
        rows = np.unravel_index(np.arange(first, min(end, math.prod(self.shape))), self.shape)
        return np.stack([each.states[own] for each, own in zip(self.tables, rows, strict=True)], 1)

    def moved_over(self, array: Array, earlier: "Product") -> Array:
        """An array of the `earlier` product's, where each state has that of its capped self."""
        rows = (own.of(each.states) for own, each in zip(earlier.nearest, self.tables, strict=True))
        return array[np.ix_(*rows)]

    def action_values(self, values: Array, begun: Joint = ()) -> Iterator[Array]:
        """Cost plus next value, for each of the `actions`. Equal beginnings share work."""
        if (member := len(begun)) == len(self.tables):
            yield values
            return
        is_free = np.count_nonzero(begun) < self._channels
        for action, moves in enumerate(self._moves[member][: None if is_free else 1]):
            costs = self.weights[member] * self.tables[member].costs[:, action]
            yield from self.action_values(_along(member, moves, values, costs), (*begun, action))

    def solve(self, tolerance: float, values: Array | None = None) -> Solved:
        """By relative value iteration.

        Where members seldom change their order, the values drift steadily for very long. It then
        jumps ahead, which is safe since the bounds hold for any values.
        """
        values = np.zeros(self.shape) if values is None else values
        progress, before = SlowWork(f"solving {values.size:,} joint states"), None
        scale = sum(
            w * np.abs(t.costs[:10]).mean() for w, t in zip(self.weights, self.tables, strict=True)
        )
        last_turn, jumped = math.inf, 0.0
        for sweep in range(MOST_SWEEPS):
            change, stride = self._best_of(values) - values, 1 - DAMPING
            gain = float(change[self.start])
            if sweep % 8 == 0:
                low, high = float(change.min()), float(change.max())
                size = max(abs(gain), 1e-3 * scale)
                wanted = tolerance * size + 4e-15 * np.abs(values).max()
                progress.tell(f"within {high - low:.0e}")
                if high - low <= wanted:
                    return Solved(values, (low, high))
                # How much the drift has changed, and the jump after which classes are far apart.
                turn = math.inf if before is None else float(np.abs(change - before).max())
                far, is_still = _FAR_APART * size / (high - low), turn <= 1e-3 * wanted
                # Members that cannot leave their own classes have other gains from other states.
                if is_still and jumped >= far / 2:
                    return Solved(values, (gain - wanted, gain + wanted))
                decay = turn / 8 / (high - low)
                is_steady = turn > 0.9 * last_turn
                before, last_turn = change, turn
                if is_still or (is_steady and decay < SLOW):
                    stride = min(far, stride / decay) if decay else far
                    before, jumped = None, jumped + stride
            values = values + stride * (change - gain)
        raise ConvergenceError(
            f"the joint states did not settle in {MOST_SWEEPS:,} sweeps; give a larger tolerance"
        )

    def _best_of(self, values: Array) -> Array:
        each = self.action_values(values)
        least = next(each)
        for other in each:
            np.minimum(least, other, out=least)
        return least

    def onward(self, shares: Array, chances: Sequence[Array]) -> Array:
        """The shares of the joint states a slot later. `chances` is by joint action."""
        return self._onward(shares * each for each in chances)

    def _onward(self, parts: Iterator[Array], begun: Joint = ()) -> Any:
        """From the shares that take each action to those a slot later."""
        if (member := len(begun)) == len(self.tables):
            return next(parts)
        is_free, total = np.count_nonzero(begun) < self._channels, None
        for action, moves in enumerate(self._back[member][: None if is_free else 1]):
            later = self._onward(parts, (*begun, action))
            moved = _along(member, moves, later, np.zeros(self.shape[member]))
            total = moved if total is None else np.add(total, moved, out=total)
        return total


def _along(axis: int, moves: Any, array: Array, added: Array) -> Array:
    """`moves @ array + added` along that axis."""
    shape, result = (math.prod(array.shape[:axis]), array.shape[axis], -1), np.empty(array.shape)
    matrix = (moves.indptr.astype(np.int64), moves.indices.astype(np.int64), moves.data)
    _apply(matrix, added, array.reshape(shape), result.reshape(shape))
    return result


@in_place
def _apply(matrix: tuple[Array, ...], added: Array, array: Array, result: Array) -> None:
    edges, targets, chances = matrix
    width = array.shape[2]
    for before in range(len(array)):
        for state in range(len(added)):
            if width == 1:
                total = added[state]
                for edge in range(edges[state], edges[state + 1]):
                    total += chances[edge] * array[before, np.uint64(targets[edge]), 0]
                result[before, state, 0] = total
                continue
            row = result[before, state]
            row[:] = added[state]
            for edge in range(edges[state], edges[state + 1]):
                source, chance = array[before, targets[edge]], chances[edge]
                for after in range(width):
                    row[after] += chance * source[after]
