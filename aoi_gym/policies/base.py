"""The base class of our policies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from aoi_gym.support.arrays import Array

Method = TypeVar("Method", bound=Callable[..., Any])


class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`: from observations to (actions, state)."""

    def predict(self, observation: Any, /, *arguments: Any, **keywords: Any) -> Any: ...


PolicyLike = Predictor | Callable[..., Any]
"""What counts as a policy: a `Predictor`, or a function of a state or of observations."""

InOrder = bool | Literal["every_slot", "at_arrivals"]
"""Whether, and when, to ask a policy that keeps state inside."""


class HasMemory(ValueError):
    """A policy with memory was asked about states out of their order."""

    def __str__(self) -> str:
        return (
            "this policy has memory (it is recurrent, stacks frames or keeps state), so it has no "
            "exact score; aoi_gym.simulate(policy, link, scored=True) gives one with an interval"
        )


class NotRepeatable(ValueError):
    """A policy gave two answers for one state: it keeps state inside, or draws its own actions."""


def trusted(method: Method) -> Method:
    """Marks a method of ours as needing no checks. An override loses the mark."""
    method.trusted = True  # type: ignore[attr-defined]
    return method


def is_trusted(method: Any) -> bool:
    return getattr(method, "trusted", False)


class Policy(ABC):
    """A rule for switching, with Stable-Baselines3's `predict`.

    A subclass defines `switch_probability`, and may speed up scoring with `change_points`.
    """

    trained_on: Any = None
    """Set by learned policies, so that scoring one on another link can say so."""

    query_cost = 1
    """The time of one answer, relative to array arithmetic. Scoring budgets its questions by it."""

    has_memory = False
    """True if answers depend on earlier ones. `simulate` then asks in order; `evaluate` refuses."""

    @abstractmethod
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        """Whether, or with what probability, to switch. Takes 1-D int arrays with arrival > 0."""

    def change_points(
        self, remaining: Array, size: Array, arrival: Array
    ) -> tuple[Array, Array] | None:
        """All ages at which the answer may differ from the age before, or None if unknown.

        Returns (positions in the given arrays, ages).
        """
        return None

    def with_sampling(self) -> "Policy":
        """The policy as it acts when it samples its actions. A rule is the same either way."""
        return self

    @property
    def inner(self) -> Any:
        """What acts in its place on problems other than a `Link`, if it only stands for that."""
        return None

    def for_several_sources(self) -> Any:
        """What acts in its place on a `MultiSourceLink`."""
        if self.inner is None:
            raise TypeError(
                f"{self!r} is for one source; use agents.IndexPolicy, agents.MaxAgeFirst or a "
                "function of a batch of observations"
            )
        return self.inner.for_several_sources() if isinstance(self.inner, Policy) else self.inner

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Array, None]:
        """Actions for one observation or a batch. A randomised rule always draws its action."""
        observed = np.asarray(observation)
        if observed.shape[-1:] != (4,):
            raise ValueError(
                "an observation is (age, remaining, size, arrival), with shape (4,) or (n, 4); "
                f"got shape {observed.shape}"
            )
        if not (np.isfinite(observed) & (observed >= 0)).all():
            raise ValueError(f"observations must be finite and not negative, got {observed}")
        states = observed.reshape(-1, 4).astype(np.int64)
        arrived = states[:, 3] > 0
        chance = np.zeros(len(states))
        if arrived.any():
            chance[arrived] = self.switch_probability(*states[arrived].T)
        if ((chance > 0) & (chance < 1)).any():
            chance[:] = self._rng.random(len(chance)) < chance
        return chance.astype(np.int64).reshape(observed.shape[:-1]), None

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng()
