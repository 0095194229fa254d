"""Anderson acceleration of an iteration x -> x + step(x).

It goes to the mixture of recent results whose step, extrapolated linearly, is least. With a buffer
epochs forget their start slowly, and with periodic arrivals never; this settles both quickly.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import helper, in_place

MEMORY = 24


class History(NamedTuple):
    """Row 0 is the last round. The others are differences between rounds, with the `steps`
    orthonormal under `weight`, and the `results` combined in the same way."""

    steps: Array
    results: Array
    weight: Array


@helper
def accelerate(history: History, used: int, result: Array, step: Array, shifted: bool) -> int:
    """Improve `result` = x + `step` in place. Takes and returns the number of rows in use.

    If the iteration has `shifted` since the last round, only the older differences still hold.
    """
    steps, results, weight = history
    if shifted:
        used = max(used - 1, 0)
    elif 0 < used < MEMORY:
        for index in range(len(step)):
            steps[used, index] = step[index] - steps[0, index]
            results[used, index] = result[index] - results[0, index]
        size = _dot(steps[used], steps[used], weight)
        for row in range(1, used):
            share = _dot(steps[row], steps[used], weight)
            _subtract(steps[used], share, steps[row])
            _subtract(results[used], share, results[row])
        left = _dot(steps[used], steps[used], weight)
        if left > 1e-14 * size:
            for index in range(len(step)):
                steps[used, index] /= np.sqrt(left)
                results[used, index] /= np.sqrt(left)
        else:  # nothing new: the policy has changed, or rounding is all that is left
            used = 0
    else:
        used = 0
    for index in range(len(step)):
        steps[0, index], results[0, index] = step[index], result[index]
    for row in range(1, used + 1):
        _subtract(result, _dot(steps[row], step, weight), results[row])
    return used + 1


@in_place
def accelerate_from_python(history: History, used: int, result: Array, step: Array) -> int:
    return accelerate(history, used, result, step, used < 0)


@helper
def _dot(first: Array, second: Array, weight: Array) -> float:
    total = 0.0
    for index in range(len(first)):
        total += (first[index] * weight[index]) * (second[index] * weight[index])
    return total


@helper
def _subtract(target: Array, factor: float, other: Array) -> None:
    for index in range(len(target)):
        target[index] -= factor * other[index]
