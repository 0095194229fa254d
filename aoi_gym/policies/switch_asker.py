"""A link's quicker case of `Asker`: the chance to switch, for columns of states with an arrival."""

import inspect
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.actors import is_module
from aoi_gym.policies.asker import Asker, require_policy
from aoi_gym.policies.base import HasMemory, InOrder, Policy, PolicyLike, is_trusted, trusted
from aoi_gym.policies.interface import ArrivalInterface, BatchFunction
from aoi_gym.policies.models import as_policy
from aoi_gym.policies.repeatability import States, check_for, state_at
from aoi_gym.support.arrays import Array

_SCALAR_QUERY_COST = 50
_SPOT_CHECKS = 8192


def checked_policy(policy: PolicyLike, deterministic: bool = True) -> Any:
    """`policy` as a `Policy`, or as the function of four numbers that it is."""
    require_policy(policy, LinkInterface.function_of)
    if hasattr(policy, "predict"):
        return as_policy(policy, deterministic=deterministic)
    function: Any = policy
    if not _takes_four(function.forward if is_module(policy) else function):
        raise TypeError(
            f"the policy {getattr(policy, '__name__', type(policy).__name__)} must take the four "
            "arguments (age, remaining, size, arrival); if it takes a batch of observations, "
            "wrap it in aoi_gym.as_policy(...)"
        )
    return policy


def _takes_four(function: Any) -> bool:
    try:
        inspect.signature(function).bind(*range(4))
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        pass
    return True


class SwitchAsker:
    """Turns a Policy, an object with `predict` or a plain function into switch probabilities."""

    def __init__(self, policy: PolicyLike, in_order: bool = False) -> None:
        """With `in_order` each state is asked about once, so the policy may keep state."""
        self._policy = policy = checked_policy(policy)
        if isinstance(policy, Policy):
            if policy.has_memory and not in_order:
                raise HasMemory
            self._answer, self.cost = policy.switch_probability, policy.query_cost
        else:
            self._answer, self.cost = self._ask_function, _SCALAR_QUERY_COST if in_order else 1
        self._check = None if in_order else check_for(policy, self._answer, self.chances)

    def __call__(self, age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
        states = (np.minimum(age, AGE_LIMIT), remaining, size, arrival)
        if len(age) == 0:
            return np.empty(0)
        chances = self.chances(states)
        if self._check is not None:
            self._check.require_same_again(states, chances)
        return chances

    @property
    def declares_changes(self) -> bool:
        nothing = np.empty(0, np.int64)
        return self.change_points(nothing, nothing, nothing) is not None

    def change_points(
        self, remaining: Array, size: Array, arrival: Array
    ) -> tuple[Array, Array] | None:
        if not isinstance(self._policy, Policy):
            return None
        if is_trusted(self._answer):
            return self._policy.change_points(remaining, size, arrival)
        if is_trusted(self._policy.change_points):  # inherited from a rule that it has changed
            return None
        points = self._policy.change_points(remaining, size, arrival)
        if points is not None and len(size):
            self._spot_check((remaining, size, arrival), *points)
        return points

    def _spot_check(self, cells: States, positions: Array, ages: Array) -> None:
        """At ages young and old, the answer must be that at the last declared change."""
        rng, stride = np.random.default_rng(0), 2 * AGE_LIMIT
        count = len(cells[0])
        declared = np.sort(np.append(np.arange(count) * stride + 1, positions * stride + ages))
        position = rng.integers(count, size=_SPOT_CHECKS)
        remaining, size, arrival = (column[position] for column in cells)
        beyond = AGE_LIMIT ** (rng.random(_SPOT_CHECKS) ** 2)
        age = np.minimum(size - remaining + cells[2].min() - 1 + beyond.astype(int), AGE_LIMIT)
        since = declared[np.searchsorted(declared, position * stride + age, "right") - 1] % stride
        differs = self(age, remaining, size, arrival) != self(since, remaining, size, arrival)
        if differs.any():
            raise ValueError(
                f"the policy's answer for {state_at((age, remaining, size, arrival), differs)} is "
                f"not that at age {since[differs][0]}, but change_points names no age between; "
                "correct change_points, or remove it"
            )

    def chances(self, states: States) -> Array:
        return checked(self._answer(*states), states)

    def _ask_function(self, age: Array, remaining: Array, size: Array, arrival: Array) -> Any:
        states = (age, remaining, size, arrival)
        if self.cost != _SCALAR_QUERY_COST:
            try:
                answer = self._policy(*(column.copy() for column in states))
            except Exception:  # written for scalars; a real fault shows again below
                answer = None
            if np.ndim(answer) > 0:
                return answer
            self.cost = _SCALAR_QUERY_COST
        return list(map(self._policy, *(column.tolist() for column in states)))


class LinkInterface(ArrivalInterface):
    """With `in_order` a function is asked about one state at a time, and only once."""

    function_of = "(age, remaining, size, arrival)"

    def __init__(self, in_order: InOrder) -> None:
        super().__init__(2, "0 (skip) or 1 (switch)")
        self._in_order = in_order

    def of_own_rule(self, policy: Any) -> BatchFunction:
        rule = SwitchAsker(policy, bool(self._in_order) or getattr(policy, "has_memory", False))
        sees_every_slot = self._in_order == "every_slot" and not isinstance(policy, Policy)

        def chances(observations: Array) -> Array:
            states, switches = observations.astype(np.int64), np.zeros(len(observations))
            if len(arrived := np.flatnonzero(states[:, 3])):
                switches[arrived] = rule.chances(tuple(states[arrived].T))
            elif sees_every_slot:
                with suppress(Exception):  # it need not be written for a slot with no decision
                    policy(*states[0].tolist())
            return switches

        return trusted(chances) if is_trusted(rule._answer) else chances


def link_asker(policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
    """For whole observations, with or without an arrival."""
    return Asker(checked_policy(policy, deterministic), LinkInterface(in_order))


def warn_if_asked_only_at_arrivals(policy: PolicyLike, in_order: InOrder) -> None:
    if in_order is True and not hasattr(policy, "predict"):
        warnings.warn(
            "on a Link, in_order=True asks a function only in slots with an arrival, so one that "
            'counts slots goes wrong; say which you mean: in_order="every_slot" or "at_arrivals"',
            stacklevel=5,
        )


def warn_if_trained_elsewhere(policy: PolicyLike, link: Link) -> None:
    if isinstance(policy, Policy) and policy.trained_on not in (None, link):
        warnings.warn(
            f"this agent was trained on {policy.trained_on}, and is scored on another link: {link}",
            stacklevel=3,
        )


def checked(answer: Any, states: States) -> Array:
    values = np.asarray(answer)
    if values.shape != states[0].shape:
        raise ValueError(
            f"the policy returned shape {values.shape} for {len(states[0])} states; "
            "it must return one value a state"
        )
    if values.dtype.kind not in "biuf":
        odd = np.array([not isinstance(value, int | float) for value in values.tolist()])
        if odd.any():
            raise TypeError(
                f"the policy returned {values[odd].tolist()[0]!r} for {state_at(states, odd)}; "
                "it must return True, False or a probability"
            )
    chance = values.astype(np.float64)
    if values.dtype.kind != "b" and not (valid := (chance >= 0) & (chance <= 1)).all():
        raise ValueError(
            f"the policy returned {chance[~valid][0]} for {state_at(states, ~valid)}; "
            "it must return True, False or a probability between 0 and 1"
        )
    return chance
