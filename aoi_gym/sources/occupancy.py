"""The long-run share of time at each age of each source, from a reset."""

from collections.abc import Sequence

import numpy as np

from aoi_gym.sources.joint import Joint, forward_pass, shape_of
from aoi_gym.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError

_MOST_WORK = 20_000_000_000


def age_shares(
    link: MultiSourceLink, caps: Sequence[int], joint: Joint, chances: Array, tolerance: float
) -> list[Array]:
    # If every source can fall silent, all states lead to the last, so there is one recurrent
    # class and whole epochs may be played. Else only single slots weigh the classes rightly.
    by_epochs = all(source.p != 1 for source in link.sources)
    damping = 0.95 if by_epochs else 0.7
    begun, mass, ended = np.zeros((3, *chances.shape[:2]))
    begun[0, 0], steps = 1.0, np.empty(joint.rows)
    last = np.arange(mass.size - joint.rows, mass.size)
    entries = np.union1d(joint.rows * np.unique(joint.delivered).astype(np.int64), [0, *last])
    live = entries if by_epochs else slice(None)
    for _ in range(min(500 + _MOST_WORK // chances.size, 100_000)):
        mass[:] = begun
        forward_pass(joint, chances, mass, mass if by_epochs else ended, ended, steps)
        change = ended.ravel()[live] - begun.ravel()[live]
        if np.abs(change).sum() <= max(tolerance, 2e-14):
            break
        begun.ravel()[live] += damping * change
        ended.ravel()[live] = 0.0
    else:
        raise ConvergenceError(f"the ages on {link} did not settle; use simulate")
    shares = (mass.sum(axis=1) / mass.sum()).reshape(shape_of(link, caps))
    return [
        np.moveaxis(shares, axis, 0).reshape(size, -1).sum(axis=1)
        for axis, size in enumerate(shares.shape)
    ]
