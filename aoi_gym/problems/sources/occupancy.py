"""The long-run share of time at each age of each source, from a reset."""

import math
from collections.abc import Sequence

import numpy as np

from aoi_gym.problems.sources.joint import Joint, forward_pass, shape_of
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError

_MOST_WORK = 20_000_000_000
_MOST_ELIMINATED = 400_000  # states
_ROUNDS_A_CHECK = 300
_STEEP = 1000  # the oldest ages cost this many times the usual ones


def age_shares(
    link: MultiSourceLink,
    caps: Sequence[int],
    joint: Joint,
    chances: Array,
    tolerance: float,
    has_rare_trap: bool = False,
) -> list[Array]:
    """Iteration is quick, but would never notice a trap that is entered very seldom."""
    can_eliminate = chances[..., 0].size <= _MOST_ELIMINATED
    mass = None
    if not has_rare_trap:
        most_rounds = min(500 + _MOST_WORK // chances.size, 3000 if can_eliminate else 100_000)
        mass = _by_iteration(
            link=link,
            oldest=max(caps),
            joint=joint,
            chances=chances,
            tolerance=tolerance,
            most_rounds=most_rounds,
        )
    if mass is None and not can_eliminate:
        raise ConvergenceError(f"the ages on {link} did not settle; use simulate")
    if mass is None:
        mass = _by_elimination(joint, chances)
    shares = (mass.sum(axis=1) / mass.sum()).reshape(shape_of(link, caps))
    return [
        np.moveaxis(shares, axis, 0).reshape(size, -1).sum(axis=1)
        for axis, size in enumerate(shares.shape)
    ]


def _by_iteration(
    link: MultiSourceLink,
    oldest: int,
    joint: Joint,
    chances: Array,
    tolerance: float,
    most_rounds: int,
) -> Array | None:
    # If every source can fall silent, all states lead to the last, so there is one recurrent
    # class and whole epochs may be played. Else only single slots weigh the classes rightly.
    by_epochs = all(source.p != 1 for source in link.sources)
    damping = 0.95 if by_epochs else 0.7
    begun, mass, ended = np.zeros((3, *chances.shape[:2]))
    begun[0, 0], steps = 1.0, np.empty(joint.rows)
    last = np.arange(mass.size - joint.rows, mass.size)
    entries = np.union1d(joint.rows * np.unique(joint.delivered).astype(np.int64), [0, *last])
    live = entries if by_epochs else slice(None)
    # Under a steep penalty the rarest ages matter, so the mass must have time to get there.
    costs = np.repeat(joint.cost, joint.rows)[live]
    fewest_rounds = 2 * oldest if costs.max() > _STEEP * joint.usual_cost else 0
    importance, tolerance = np.maximum(costs / joint.usual_cost, 1.0), max(tolerance, 1e-13)
    earlier = math.inf
    for rounds in range(1, most_rounds + fewest_rounds):
        mass[:] = begun
        forward_pass(joint, chances, mass, mass if by_epochs else ended, ended, steps)
        change = ended.ravel()[live] - begun.ravel()[live]
        error = np.abs(change) @ importance / (begun.ravel()[live] @ importance)
        if error <= tolerance and rounds >= fewest_rounds:
            return mass
        if rounds % _ROUNDS_A_CHECK == 0 and rounds > 2 * oldest:
            checks_left = (most_rounds + fewest_rounds - rounds) / _ROUNDS_A_CHECK
            if error * min(error / earlier, 1.0) ** checks_left > tolerance:
                break
            earlier = error
        begun.ravel()[live] += damping * change
        ended.ravel()[live] = 0.0
    return None


def _by_elimination(joint: Joint, chances: Array) -> Array:
    from scipy.sparse import coo_array  # slow to import

    from aoi_gym.support.sparse_chain import long_run_shares

    rows, count = joint.rows, chances[..., 0].size
    ages, row, choice = np.nonzero(chances)
    decided = np.where(choice == len(joint.size), row, np.append(joint.start, 0)[choice])
    deciding = coo_array(
        (chances[ages, row, choice], (ages * rows + row, ages * rows + decided)), (count, count)
    )

    state = np.arange(count).reshape(-1, rows)
    last_rows = joint.start - joint.size + 1
    next_row, undelivered = np.maximum(np.arange(rows) - 1, 0), np.ones(rows)
    next_row[last_rows], undelivered[last_rows] = 0, joint.loss
    origins = np.append(state, state[:, last_rows])
    targets = np.append(joint.older[:, None] * rows + next_row, joint.delivered * np.int64(rows))
    weights = np.append(np.tile(undelivered, len(state)), np.tile(1 - joint.loss, len(state)))
    sending = coo_array((weights, (origins, targets)), (count, count))
    return long_run_shares(deciding @ sending, np.arange(count) == 0).reshape(-1, rows)
