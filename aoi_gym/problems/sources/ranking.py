"""Policies that give each source a score and serve the best. They run compiled, at any size."""

from collections.abc import Callable
from functools import wraps
from pkgutil import resolve_name
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aoi_gym.policies.base import trusted
from aoi_gym.problems.sources.link import MultiSourceLink, require_sources
from aoi_gym.problems.sources.slots import OBSERVED, STATE
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined

POLYNOMIAL, IN_TURN, RANDOM, GAINS = range(4)
_PLACE = np.dtype([(name, np.int64) for name in ("gains", "oldest", "rows", "starts")])
_Class = TypeVar("_Class", bound=type)


class Ranking(NamedTuple):
    kind: int
    factors: Array  # [source]: of the age, and of its square
    # With GAINS: gains[place.gains + age * place.rows + starts[place.starts + size] + remaining].
    places: Array = np.zeros(0, _PLACE)
    gains: Array = np.zeros(0)
    starts: Array = np.zeros(0, np.int64)


@inlined
def _gain(rule: Ranking, source: int, age: int, remaining: int, size: int) -> float:
    place = rule.places[source]
    at = (
        place.gains
        + min(age, place.oldest) * place.rows
        + rule.starts[np.uint64(place.starts + size)]
    )
    gain = rule.gains[np.uint64(at + remaining)]
    if age > place.oldest:
        gain += (age - place.oldest) * (gain - rule.gains[at + remaining - place.rows])
    return gain


@inlined
def choose(rule: Ranking, state: Array, last: int, coin: float) -> int:
    """The action. `last` is the source that was served last, and `coin` a uniform draw."""
    best, action, carrying_on, arrivals = -np.inf, 0, 0.0, 0
    for source in range(len(state)):
        seen = state[source]
        if seen.remaining:
            if rule.kind != GAINS:
                return 0
            carrying_on = _gain(rule, source, seen.age, seen.remaining, seen.size)
        if rule.kind == GAINS:
            score = _gain(rule, source, seen.age, seen.arrival, seen.arrival)
        elif rule.kind == POLYNOMIAL:
            score = seen.age * (rule.factors[source, 0] + seen.age * rule.factors[source, 1])
        else:
            score = -float(source + len(state) * (source <= last))
        arrivals += seen.arrival > 0
        if (score > best) & (seen.arrival > 0):  # one branch, and seldom taken
            best, action = score, source + 1
    if rule.kind == RANDOM:
        skipped = int(coin * arrivals)
        for source in range(len(state)):
            skipped -= state[source].arrival > 0
            if skipped < 0:
                return source + 1
    return 0 if rule.kind == GAINS and best <= carrying_on else action


@in_place
def _choose_all(rule: Ranking, states: Array, last: Array, coins: Array, actions: Array) -> None:
    for env in range(len(states)):
        actions[env] = choose(rule, states[env], last[env], coins[env])


def or_for_a_fleet(rule: str) -> Callable[[_Class], _Class]:
    """The class then makes this rule of `fleet/rules.py` instead, if it is given a `Fleet`."""

    def decorate(policy_class: Any) -> Any:
        @wraps(policy_class.__init__)  # `help` shows these arguments
        def new(cls: type, link: Any = None, *others: Any, **keywords: Any) -> Any:
            if isinstance(link, resolve_name("aoi_gym:Fleet")):
                return resolve_name(f"aoi_gym.problems.fleet.rules:{rule}")(link)
            return object.__new__(cls)

        policy_class.__new__ = staticmethod(new)
        return policy_class

    return decorate


class RankedPolicy:
    """It has Stable-Baselines3's `predict`, for one observation or a batch."""

    def __init__(self, link: MultiSourceLink, kind: int, factors: Any = 0.0) -> None:
        self.link, self._rng = require_sources(link), np.random.default_rng(0)
        self.ranking = Ranking(kind, np.zeros((len(link), 2)) + factors)

    @trusted
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        seen, lone = checked_observations(observation, self.link)
        states = np.zeros(seen.shape[:2], STATE)
        for column, name in enumerate(OBSERVED):
            states[name] = seen[..., column]
        last = np.full(len(seen), -1) if state is None else np.array(state, np.int64)
        if episode_start is not None:
            last[np.ravel(episode_start).astype(bool)] = -1
        actions = np.empty(len(seen), np.int64)
        _choose_all(self.ranking, states, last, self._rng.random(len(seen)), actions)
        memory = np.where(actions, actions - 1, last) if self.ranking.kind == IN_TURN else None
        return actions[0] if lone else actions, memory


def checked_observations(observation: Any, link: MultiSourceLink) -> tuple[Array, bool]:
    """As a batch of whole numbers that `link` can show, and whether it was a single one."""
    given = np.asarray(observation)
    if given.ndim not in (2, 3) or given.shape[-2:] != (len(link), 4):
        raise ValueError(f"need observations of shape ({len(link)}, 4), got shape {given.shape}")
    seen = given.reshape(-1, len(link), 4).astype(np.int64)
    odd = (seen < 0).any(axis=2) | (seen[..., 1] > seen[..., 2])
    for source in set(link.sources):
        columns = np.array([other == source for other in link.sources])
        odd[:, columns] |= ~np.isin(seen[:, columns, 2:], [0, *source.sizes]).all(axis=2)
    if odd.any():
        raise ValueError(f"this policy is for {link}, which never shows {seen[odd][0].tolist()}")
    return seen, given.ndim == 2


class MaxAgeFirst(RankedPolicy):
    """Never preempts, and starts the arrival of greatest weight * age; the first in a tie.

    Args:
        link: A `MultiSourceLink`.

    Raises:
        TypeError: `link` has one source.
    """

    def __init__(self, link: MultiSourceLink) -> None:
        super().__init__(link, POLYNOMIAL, np.outer(require_sources(link).weights, (1, 0)))


class WhittleIndex(RankedPolicy):
    """Starts the arrival of greatest weight * (age² / 2 - age / 2 + age / p).

    Args:
        link: A `MultiSourceLink`.

    Raises:
        ValueError: A source has a size other than 1, a loss or a penalty.
    """

    def __init__(self, link: MultiSourceLink) -> None:
        for source in require_sources(link).sources:
            if source.max_size > 1 or source.loss or not source.costs_age:
                raise ValueError(
                    "Whittle's index is known for size 1, the plain age and no loss, but a source "
                    f"has {source}; use IndexPolicy"
                )
        factors = [(source.mean_gap - 0.5, 0.5) for source in link.sources]
        super().__init__(link, POLYNOMIAL, np.array(link.weights)[:, None] * factors)


@or_for_a_fleet("InTurn")
class RoundRobin(RankedPolicy):
    """Never preempts, and starts the next source in turn that has an arrival. It has memory.

    Args:
        link: A `MultiSourceLink`. Or a `Fleet`, in which the next members in their order take
            action 1.

    Raises:
        TypeError: `link` has one source.
    """

    def __init__(self, link: Any) -> None:
        super().__init__(link, IN_TURN)


@or_for_a_fleet("AtRandom")
class RandomSource(RankedPolicy):
    """Never preempts, and starts any of the arrivals with equal chance.

    Args:
        link: A `MultiSourceLink`. Or a `Fleet`, in which any members take action 1.

    Raises:
        TypeError: `link` has one source.
    """

    def __init__(self, link: Any) -> None:
        super().__init__(link, RANDOM)

    @trusted
    def action_probabilities(self, observations: Array) -> Array:
        """[observation, action], from which `evaluate` scores it exactly."""
        offered = (observations[..., 3] > 0) & ~observations[..., 1].any(axis=1, keepdims=True)
        chances = np.column_stack((~offered.any(axis=1), offered))
        return chances / chances.sum(axis=1, keepdims=True)
