"""The long-run shares of a few members' states under a policy, from their start."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from aoi_gym.problems.fleet.product import DAMPING, MOST_SWEEPS, SLOW, Product
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError
from aoi_gym.support.progress import SlowWork

_ROUNDING = 1e-15
_MOST_AT_CAPS = 1e-2
_MOST_JUMPS = 8
_JUMP_STEPS = 12  # each keeps an array of all joint states


def long_run_uses(
    product: Product, chances: Sequence[Array], tolerance: float
) -> tuple[list[Array], float]:
    """By member, its share of the slots in each [state, action]; and how far those may still drift.

    Members that are served in turn seldom change their order, so the joint shares may settle very
    slowly. It stops early if no member's own shares show that, or if the caps may be the cause.
    Otherwise it jumps to the end of the drift.
    """
    progress = SlowWork(f"following {chances[0].size:,} joint states")

    def change_of(shares: Array) -> Array:
        progress.tell(f"within {last_moved:.0e}")
        return product.onward(shares, chances) - shares

    shares = np.zeros(product.shape)
    shares[product.start] = 1.0
    last_moved = last_drift = math.inf
    slowest = 1.0  # the decay of the drift that it first jumped over
    jumps: list[int] = []  # the sweep of each
    for sweep in range(MOST_SWEEPS):
        change = change_of(shares)
        shares += (1 - DAMPING) * change
        if sweep % 8:
            continue
        moved = float(np.abs(change).sum())
        decay, last_moved = 1 - (moved / last_moved) ** (1 / 8), moved
        # What is left is the sum of a geometric series.
        if moved <= _ROUNDING or moved <= tolerance * min(decay, slowest):
            return _by_member(product, shares, chances), 0.0
        if decay > SLOW:
            continue
        # Shares differ by at most 2, so a drift decays by at least half of what it moves.
        shown = sum(np.abs(own).sum() for own in _by_member(product, change, chances))
        drift = max(shown - _ROUNDING, 0.0) / (slowest if jumps else moved / 2)
        is_steady, last_drift = drift > 0.95 * last_drift, drift
        if drift > tolerance and not is_steady:
            continue
        uses = _by_member(product, shares, chances)
        if drift <= tolerance or moved / 2 <= _share_at_caps(product, uses) < _MOST_AT_CAPS:
            return uses, drift
        if len(jumps) == _MOST_JUMPS:
            break
        slowest = slowest if jumps else moved / 2
        jumps.append(sweep)
        shares = _jumped(change_of, shares, jumps[0] // 2)
        last_moved = last_drift = math.inf
    raise ConvergenceError("the joint states did not settle; use simulate")


def _jumped(change_of: Callable[[Array], Array], shares: Array, sweeps: int) -> Array:
    """Only a few slow drifts outlast so many `sweeps`, and GMRES needs a step for each.

    It adds only sums of later changes, so each closed class keeps its chance.
    """

    def lost(flat: Array) -> Array:
        later = flat.reshape(shares.shape).copy()
        for _ in range(sweeps):
            later += (1 - DAMPING) * change_of(later)
        return flat - later.ravel()

    system = LinearOperator((shares.size, shares.size), lost, dtype=float)
    step, _ = gmres(system, lost(shares.ravel()), rtol=1e-5, restart=_JUMP_STEPS, maxiter=1)
    ended = np.maximum(shares - step.reshape(shares.shape), 0.0)
    return ended / ended.sum()


def _by_member(product: Product, shares: Array, chances: Sequence[Array]) -> list[Array]:
    uses, axes = [np.zeros(own.costs.shape) for own in product.tables], set(range(shares.ndim))
    for joint, chance in zip(product.actions, chances, strict=True):
        taking = shares * chance
        for member, action in enumerate(joint):
            uses[member][:, action] += taking.sum(axis=tuple(axes - {member}))
    return uses


def _share_at_caps(product: Product, uses: Sequence[Array]) -> float:
    members = zip(uses, product.tables, strict=True)
    return sum(float(used[own.at_cap(at)].sum()) for used, own in members for at in own.caps)
