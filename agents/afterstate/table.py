"""Afterstates, their values, and the policy that is greedy in those.

The afterstate of an action is each source's (age, remaining, size) once it is taken: a start makes
the arrival the update in service, and leaves the others idle. With a buffer it also has the arrival
that a skip holds. Its key is a sum of those numbers times fixed factors, which saved runs rely on.
"""

import hashlib
from functools import partial
from typing import Any

import numpy as np

from aoi_gym import Policy
from aoi_gym.policies.base import trusted
from aoi_gym.policies.batch_policy import BatchPolicy
from aoi_gym.support.arrays import Array

MAX_SOURCES = 4
NO_ACTION = 0  # the key of an action that is not open
_FACTORS = np.array(
    [hashlib.sha256(bytes([n])).digest()[:8] for n in range(4 * MAX_SOURCES + 3)], "S8"
).view("<i8")
AGE, REMAINING, SIZE, MIXER = _FACTORS[:-3].reshape(4, MAX_SOURCES)
HELD, SINCE, NEXT = _FACTORS[-3:]


class Values:
    """Relative costs by key. An afterstate that was never seen costs `inf`."""

    def __init__(
        self, keys: Array, values: Array, buffer: bool, may_wait: bool, has_rows: bool
    ) -> None:
        if keys.ndim != 1 or keys.shape != values.shape:
            raise ValueError(f"the table's shapes {keys.shape} and {values.shape} do not match")
        self.keys, self.values, self.buffer, self.may_wait = keys, values, buffer, may_wait
        self.has_rows = has_rows  # an observation has one for each source
        self._keys = np.append(keys, np.iinfo(np.int64).max)
        self._values = np.append(values, np.inf)

    def greedy_policy(self) -> Policy:
        return BatchPolicy(self) if self.has_rows else _SwitchChances(self)

    def exploring_policy(self, rate: float) -> Policy:
        if self.has_rows:
            return BatchPolicy(partial(self.exploring, rate=rate))
        return _SwitchChances(self, rate)

    def options(self, seen: Array) -> Array:
        """The keys by [observation, action]. `seen` is whole, of shape (n, sources, 4)."""
        age, remaining, size, arrival = seen.transpose(2, 0, 1)
        count = age.shape[1]
        keys, ages = np.empty((len(seen), count + 1), np.int64), age @ AGE[:count]
        keys[:, 0] = ages + remaining @ REMAINING[:count] + size @ SIZE[:count]
        keys[:, 1:] = (ages[:, None] + arrival * (REMAINING + SIZE)[:count]) * (arrival > 0)
        if self.buffer:
            keys[:, 0] += HELD * (arrival * (remaining > 0))[:, 0]
        if not self.may_wait:
            keys[(arrival[:, 0] > 0) & (remaining[:, 0] == 0), 0] = NO_ACTION
        return keys

    def of(self, keys: Array) -> Array:
        at = np.searchsorted(self._keys, keys)
        return np.where(self._keys[at] == keys, self._values[at], np.inf)

    def greedy(self, seen: Array, options: Array) -> Array:
        """Where no afterstate is known, only an idle link starts: the oldest source that can."""
        values = self.of(options)
        actions = values.argmin(axis=1)
        if (unknown := np.flatnonzero(values.min(axis=1) == np.inf)).size:
            age, remaining, _, arrival = seen[unknown].transpose(2, 0, 1)
            starts = arrival.any(axis=1) & ~remaining.any(axis=1)
            actions[unknown] = ((age * (arrival > 0)).argmax(axis=1) + 1) * starts
        return actions

    @trusted
    def predict(self, observation: Any, *_: Any, **__: Any) -> tuple[Array, None]:
        given = np.asarray(observation)
        seen = given.reshape(-1, *given.shape[-2:]).astype(np.int64)
        return self.greedy(seen, self.options(seen)).reshape(given.shape[:-2]), None

    def exploring(self, observations: Array, rate: float) -> Array:
        """Every action's probability, if with the chance `rate` any open one is taken."""
        seen = observations.astype(np.int64)
        is_open = (options := self.options(seen)) != NO_ACTION
        chances = rate * is_open / is_open.sum(axis=1, keepdims=True)
        chances[np.arange(len(seen)), self.greedy(seen, options)] += 1 - rate
        return chances


class _SwitchChances(Policy):
    query_cost = 6

    def __init__(self, values: Values, rate: float = 0.0) -> None:
        self._values, self._rate = values, rate

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        seen = np.stack((age, remaining, size, arrival), axis=1)[:, None]
        return self._values.exploring(seen, self._rate)[:, 1]
