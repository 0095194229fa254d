"""A user's policy, asked about observations of several sources."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from aoi_gym.policies.actors import is_module, mask_keyword, source_masks
from aoi_gym.policies.asker import Asker, require_policy
from aoi_gym.policies.base import HasMemory, Policy, PolicyLike
from aoi_gym.policies.models import as_policy
from aoi_gym.policies.repeatability import States
from aoi_gym.policies.training_env import pipeline_of
from aoi_gym.sources.batch import as_actions
from aoi_gym.sources.joint import Joint, shape_of
from aoi_gym.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

_CHUNK = 2**16


def batch_actor(policy: PolicyLike, link: MultiSourceLink, deterministic: bool = True) -> Any:
    """`policy` as something with `predict`, or as a function of a batch of bare observations."""
    require_policy(policy, function_of="a batch of observations")
    if (made_for := getattr(policy, "link", link)) != link:
        warnings.warn(f"this policy is for {made_for}, and runs on {link}", stacklevel=4)
    if is_module(policy) or hasattr(policy, "get_env"):
        if not (wrapped := as_policy(policy)).has_memory:
            policy = wrapped
        elif pipeline_of(policy).stages:
            raise ValueError(
                "for several sources the wrappers of a model with memory are not applied; pass "
                "an object whose predict applies them"
            )
    if not deterministic and hasattr(policy, "with_sampling"):
        policy = policy.with_sampling()
    return policy.for_several_sources() if isinstance(policy, Policy) else policy


class ActionAsker(Asker):
    """Asks what `batch_actor` returned.

    A function gives one action for each observation, or a row with every action's probability.
    """

    def __init__(self, policy: PolicyLike, link: MultiSourceLink) -> None:
        self._policy, self._actions, self.memory = policy, len(link) + 1, None
        self._was_asked = False
        answer = getattr(policy, "action_probabilities", None) or getattr(policy, "predict", policy)
        super().__init__(answer, getattr(policy, "__self__", None))

    def chances(self, states: States) -> Array:
        """[observation, action]."""
        observations = states[0].copy()  # the policy may write to it
        policy, count = self._policy, len(observations)
        if hasattr(policy, "action_probabilities"):
            answer = policy.action_probabilities(observations)
        elif hasattr(policy, "predict"):
            memory: dict[str, Any] = {} if self.memory is None else {"state": self.memory}
            masks = mask_keyword(policy.predict, source_masks(observations))
            answer, self.memory = policy.predict(
                observations, deterministic=True, **memory, **masks
            )
        else:
            answer = policy(observations)
        if np.shape(answer) != (count, self._actions):
            return as_actions(answer, count, self._actions - 1)[:, None] == np.arange(self._actions)
        chances = np.asarray(answer, float)
        totals = chances.sum(axis=1, keepdims=True)
        if (bad := ~((chances >= 0) & (np.abs(totals - 1) < 1e-5)).all(axis=1)).any():
            raise ValueError(f"action probabilities must add up to 1, got {chances[bad][0]}")
        return chances / totals

    def drawn(self, observations: Array, rng: np.random.Generator) -> Array:
        """An action for each."""
        chances = np.cumsum(self.chances((observations,)), axis=1)
        return (chances <= rng.random((len(chances), 1)) * chances[:, -1:]).sum(axis=1)

    def repeatable_chances(self, states: States) -> Array:
        if self.memory is None and not self._was_asked:
            self.chances((states[0][:1],))  # a policy may show its memory only in its answer
            self._was_asked = True
        if self.memory is not None:
            raise HasMemory
        return super().repeatable_chances(states)


def option_chances(
    asker: ActionAsker,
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
            for option, chance in zip(
                (count, *options), asker.repeatable_chances((seen,)).T, strict=True
            ):
                sums[option] += np.prod(shares) * chance
        table[chunk] = sums.T
    return table.reshape(*met.shape, -1)
