"""The transition and the draws, compiled into the kernels that use them."""

import numpy as np

from aoi_gym import draws
from aoi_gym.draws import GAP, LOSS, SIZE
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined
from aoi_gym.transition import advance

slot = inlined(advance)
uniform = inlined(draws.uniform)
pick = inlined(draws.pick)


@inlined
def draw_update(
    sizes: Array, gaps: Array, loss: float, shown: int, counter: np.uint64
) -> tuple[int, int, int]:
    """For a slot with an arrival: the size it shows, its secret, and the empty slots after it."""
    size = pick(sizes, uniform(counter + SIZE))
    lost = loss > 0 and uniform(counter + LOSS) < loss
    gap = pick(gaps, uniform(counter + GAP)) if len(gaps) > 1 else np.int64(gaps[0, 1])
    seen = max(size, shown)
    return seen, 2 * (seen - size) + lost, int(gap - 1)


@inlined
def gather(flags: Array, positions: Array) -> int:
    """List the positions of the set flags, with no branch to mispredict. Returns their number."""
    count = np.uint64(0)
    for position in range(len(flags)):
        positions[count] = position
        count += np.uint64(flags[position])
    return np.int64(count)  # type: ignore[return-value]
