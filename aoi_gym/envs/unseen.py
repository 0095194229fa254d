"""What an observation does not show, drawn afresh given what it does.

A start state needs this, and so does a copy of an environment that gets a new generator.
"""

import numpy as np

from aoi_gym.draws import uniform
from aoi_gym.link import Link, opportunities
from aoi_gym.support.arrays import Array

# Each turns a counter into one far from any that a stream will reach.
_WAIT, *_SALTS = (np.uint64(0xD6E8FEB86659FD93 * n % 2**64) for n in range(1, 8))


def draw_secrets(link: Link, counters: Array, remaining: Array) -> list[Array]:
    """Those of the update in service, of the one held and of the arrival."""
    served = np.where(remaining > 0, link.max_size - remaining, 0)
    secrets = []
    for number, floor in enumerate((served, 0 * served, 0 * served)):
        lost, size = (uniform(counters ^ salt) for salt in _SALTS[2 * number : 2 * number + 2])
        spare = link.max_size - _draw_above(
            link.sizes.support, link.sizes.probabilities, floor, size
        )
        secrets.append(2 * spare * link.hidden + (lost < link.loss))
    secrets[0] *= remaining > 0
    return secrets


def draw_waits(link: Link, counters: Array, waited: Array) -> Array:
    """The empty slots still to come, `waited` slots after the last arrival."""
    gaps, chances, _ = opportunities(link)
    return _draw_above(gaps, chances, waited, uniform(counters ^ _WAIT)) - waited - 1


def _draw_above(values: Array, chances: Array, floor: Array, draws: Array) -> Array:
    """One of `values` for each draw, given that it is above `floor`."""
    at_least = np.cumsum(chances[::-1])
    allowed = len(values) - np.searchsorted(values, floor, "right")
    return values[::-1][np.searchsorted(at_least, draws * at_least[allowed - 1])]
