"""The relative values of the results of `solve` and `evaluate` for the average cost."""

import math
from typing import Any

from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.episodes.settling import Player
from aoi_gym.problems.episodes.subjects import Subject, subject_of
from aoi_gym.problems.episodes.values import ValueTable


def value_table(result: Any, policy: PolicyLike | None) -> ValueTable:
    """Of a `policy`, or of the optimum. See `aoi_gym.support.values`."""
    if not math.isfinite(result.average_cost):
        raise ValueError(
            f"the average cost is {result.average_cost}, so there are no relative values; give "
            "slots or a discount"
        )
    if hasattr(result, "caps"):  # a model's, whose space shows if the model has changed since
        space = result._space
        subject = Subject(result.link, space)
        caps = {space.slot.place_of(name): cap for name, cap in result.caps.items()}
    else:
        subject = subject_of(result.link)
        caps = subject.first_caps
    player = None if policy is None else Player(subject, Criterion(), policy)
    return ValueTable(subject, Criterion(), player, caps)
