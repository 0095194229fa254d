"""The array type of all annotations, and arrays that grow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def with_room(array: Array, length: int) -> Array:
    """Itself, or a copy with at least `length` rows. The new ones are 0, and cost no memory yet."""
    if length <= len(array):
        return array
    longer = np.zeros((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def unsigned(indices: Array) -> Array:
    """For a kernel, which then need not check whether each counts from the end."""
    return indices.astype(np.int32, copy=False).view(np.uint32)
