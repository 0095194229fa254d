"""One run of a policy, recorded and drawn."""

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.envs.rendering.history import SlotRecord
from aoi_gym.envs.rendering.picture import draw_history
from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.link import Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.switch_asker import SwitchAsker
from aoi_gym.support.checks import whole_number


def sample_path(
    policy: PolicyLike, link: Link, slots: int = 100, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """The age over one run. Dashed lines show each update's own age while it is being sent.

    Args:
        policy: As for `aoi_gym.evaluate`.
        link: The link to run on.
        slots, seed: The run's length, and what fixes its arrivals.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes.

    Raises:
        ValueError: `slots` is not a whole number of at least 1.
    """
    return draw_history(record_episode(policy, link, slots, seed), ax)


def record_episode(policy: PolicyLike, link: Link, slots: int, seed: int) -> list[SlotRecord]:
    env, query, coins = PreemptionEnv(link), SwitchAsker(policy), np.random.default_rng([seed, 1])
    observation, info = env.reset(seed=seed)
    history, holds = [], False
    for slot in range(whole_number("slots", slots)):
        age, (_, busy, _, arrival) = info["age"], observation.astype(np.int64).tolist()
        switch = arrival > 0 and coins.random() < query(*observation.astype(np.int64)[:, None])[0]
        holds = bool(busy) and (link.buffer and not switch if arrival else holds)
        observation, _, _, _, info = env.step(int(switch))
        history.append(
            SlotRecord(
                slot=slot,
                age=age,
                arrival=arrival,
                switch=switch,
                remaining_after=int(observation[1]),
                delivered=info["delivered"],
                holds=holds,
            )
        )
    return history
