"""A user's policy, asked about observations of several sources."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.interface import ArrivalInterface
from aoi_gym.policies.models import ModelPolicy
from aoi_gym.problems.sources.batch import action_meanings
from aoi_gym.problems.sources.joint import Joint, shape_of
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

_CHUNK = 2**16


class _SourcesInterface(ArrivalInterface):
    def __init__(self, link: MultiSourceLink) -> None:
        super().__init__(len(link) + 1, action_meanings(len(link)))
        self._link = link

    def warn_if_made_elsewhere(self, policy: Any) -> None:
        if (made_for := getattr(policy, "link", self._link)) != self._link:
            warnings.warn(f"this policy is for {made_for}, and runs on {self._link}", stacklevel=7)


def source_asker(policy: PolicyLike, link: MultiSourceLink, deterministic: bool = True) -> Asker:
    return Asker(policy, _SourcesInterface(link), deterministic)


def actor_of(asker: Asker) -> Any:
    """The object whose `predict` it calls, if it calls one."""
    return asker.acting.model if isinstance(asker.acting, ModelPolicy) else asker.acting


def option_chances(
    asker: Asker,
    link: MultiSourceLink,
    caps: Sequence[int],
    joint: Joint,
    most_queries: int,
    past_cap: tuple[int, int] | None = None,
) -> Array:
    """[ages, row]: the chance of starting each option, and last of carrying on.

    With `past_cap` = (source, age), only where that source is at its cap, and as if it were so old.
    """
    count, least = len(joint.size), [source.min_size for source in link.sources]
    draws = []  # by source: each option that can arrive, or `count` for none, and its chance
    for index, source in enumerate(link.sources):
        outcomes = [
            (int(option), joint.chance[option]) for option in np.flatnonzero(joint.owner == index)
        ]
        if source.p != 1:
            outcomes.insert(0, (count, 1 - 1 / source.mean_gap))
        draws.append(outcomes)
    queries = len(joint.cost) * joint.rows * np.prod([*map(len, draws)], dtype=float)
    if queries > most_queries:
        raise LimitError(
            f"scoring a policy on {link} needs {queries:.2g} observations, and the limit is "
            f"{most_queries:.0g}; use simulate and lower_bound, or raise the tolerance"
        )
    service = np.zeros((joint.rows, len(link), 2))
    for source, size, start in zip(joint.owner, joint.size, joint.start, strict=True):
        service[start - size + 1 : start + 1, source] = [(n + 1, size) for n in range(size)]
    ages = np.indices(shape_of(link, caps)).reshape(len(link), -1).T + least
    # No decision meets an update just begun, or an age below what its service implies.
    met = np.ones((len(ages), joint.rows), bool)
    for row, source in enumerate(np.repeat(joint.owner, joint.size), 1):
        remaining, size = service[row, source]
        youngest = min(least[source] + size - remaining, caps[source])
        met[:, row] = (remaining < size) & (ages[:, source] >= youngest)
    if past_cap is not None:
        at_cap = ages[:, past_cap[0]] == caps[past_cap[0]]
        ages, met = ages[at_cap], met[at_cap]
        ages[:, past_cap[0]] = past_cap[1]
    table, states = np.zeros((met.size, count + 1)), np.flatnonzero(met)
    for first in range(0, len(states), _CHUNK):
        chunk = states[first : first + _CHUNK]
        seen = np.empty((len(chunk), len(link), 4), np.float32)
        seen[..., 0], seen[..., 1:3] = ages[chunk // joint.rows], service[chunk % joint.rows]
        sums = np.zeros((count + 1, len(chunk)))
        for draw in itertools.product(*draws):
            options, shares = zip(*draw, strict=True)
            seen[..., 3] = np.append(joint.size, 0)[list(options)]
            for option, chance in zip((count, *options), asker.in_any_order(seen).T, strict=True):
                sums[option] += np.prod(shares) * chance
        table[chunk] = sums.T
    return table.reshape(*met.shape, -1)
