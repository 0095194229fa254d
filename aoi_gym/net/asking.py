"""A model that was trained on `AoIPath-v0`, as a function of one observation."""

from operator import itemgetter
from typing import Any

import numpy as np

from aoi_gym.net import rules
from aoi_gym.policies.actors import has_stock_predict
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import Policy
from aoi_gym.policies.interface import Interface
from aoi_gym.policies.models import as_policy
from aoi_gym.support.arrays import Array


class PathPolicy:
    """It plays behind the model's wrappers, and carries its memory."""

    def __init__(self, model: Any) -> None:
        space = rules.observation_space()
        shape = getattr(getattr(model, "observation_space", None), "shape", None)
        has_env = getattr(model, "env", None) is not None
        if shape not in (None, space.shape) and not (
            has_env and np.prod(shape) % space.shape[0] == 0
        ):
            raise ValueError(
                f"this policy takes observations of shape {shape}, and a path's have "
                f"{space.shape[0]} numbers; train it on AoIPath-v0"
            )
        if not (has_stock_predict(model) or hasattr(model, "get_env") or isinstance(model, Policy)):
            model = as_policy(model, preprocess=itemgetter(0))  # it need not take a batch
        self._asker = Asker(model, Interface(3, rules.ACTION_MEANINGS, space))
        self._rng = np.random.default_rng(0)

    def __call__(self, observation: Array) -> int:
        return int(self._asker.drawn(observation[None], self._rng)[0])
