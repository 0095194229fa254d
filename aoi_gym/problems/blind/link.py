"""`BlindLink`."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import Link, require_link
from aoi_gym.support.arrays import Array


@dataclass(frozen=True)
class BlindLink:
    """A link whose observation is only `(busy, arrival)`.

    The rest follows from that history, so the optimum is the link's own. But only a policy with
    memory can reach it. A plain function takes `(busy, arrival)`, and is asked in every slot.

    Attributes:
        link: It may not lose updates, since nothing would show which.
    """

    link: Link

    def __post_init__(self) -> None:
        if require_link(self.link).loss:
            raise ValueError(
                f"a blind sender cannot tell what was lost, so the optimum of {self.link} "
                "is out of its reach; give a link with no loss"
            )

    @property
    def observation_space(self) -> gym.spaces.Box:
        """Whether an update is in service, and the size of the arrival or 0."""
        return gym.spaces.Box(
            np.zeros(2, np.float32), np.array([1, self.link.max_size], np.float32)
        )

    def to_dict(self) -> dict[str, Any]:
        """Its stored form."""
        return {"blind": self.link.to_dict()}

    def stored_in_spec(self) -> dict[str, Any]:
        """What `env.spec.to_json()` writes for it."""
        return self.link.to_dict()

    def __str__(self) -> str:
        return f"{self.link} blind"


def blinded(observations: Array) -> Array:
    """From the link's own observations."""
    seen = observations[..., 1::2].copy()
    seen[..., 0] = seen[..., 0] > 0
    return seen
