"""Stable-Baselines3 draws from the global generators, which belong to the caller."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np


@contextmanager
def borrowed_random_state(seed: int | None = None) -> Iterator[None]:
    """Give back Python's, NumPy's and, if it is loaded, torch's state as they were."""
    torch = sys.modules.get("torch")
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng([]) if torch else nullcontext():
            if seed is not None:
                random.seed(seed)
                np.random.seed(seed % 2**32)  # noqa: NPY002
                if torch:
                    torch.default_generator.manual_seed(seed % 2**63)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
