"""One checked way to ask anything that counts as a policy."""

import warnings
from typing import Any

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.errors import AccuracyWarning
from aoi_gym.link import AGE_LIMIT, Link
from aoi_gym.policies.base import Policy

NETWORK_QUERY_COST = 30
_SCALAR_QUERY_COST = 50
_PREDICT_BATCH = 8192
_REPEATED_STATES = 512


class PolicyQuery:
    """Turns a Policy, an object with `predict` or a plain function into switch probabilities."""

    def __init__(self, policy: Any) -> None:
        if isinstance(policy, type):
            raise TypeError(f"the policy {policy.__name__} is a class; pass {policy.__name__}()")
        self._policy = policy
        self._known_repeatable = isinstance(policy, Policy)
        if isinstance(policy, Policy):
            self._ask, self.cost = policy.switch_probability, policy.query_cost
        elif hasattr(policy, "predict"):
            self._ask, self.cost = self._ask_predict, NETWORK_QUERY_COST
            self._normaliser = normaliser_of(policy)
        elif callable(policy):
            self._ask, self.cost = self._ask_function, 1
        else:
            raise TypeError(
                f"a policy needs a predict method, or is a function of "
                f"(age, remaining, size, arrival); got {policy!r}"
            )

    def __call__(self, age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
        states = (np.minimum(age, AGE_LIMIT), remaining, size, arrival)
        if len(age) == 0:
            return np.empty(0)
        chance = _checked(self._ask(*states), states)
        if not self._known_repeatable:
            self._require_repeatable(states, chance)
        return chance

    def change_points(
        self, remaining: Array, size: Array, arrival: Array
    ) -> tuple[Array, Array] | None:
        if isinstance(self._policy, Policy):
            return self._policy.change_points(remaining, size, arrival)
        return None

    def _require_repeatable(self, states: tuple[Array, ...], chance: Array) -> None:
        """A policy that draws its own actions would be scored on one lucky table."""
        self._known_repeatable = True
        few = tuple(column[:_REPEATED_STATES] for column in states)
        if len(chance) > _REPEATED_STATES:  # a network's rounding may depend on the batch size
            chance = _checked(self._ask(*few), few)
        differs = chance != _checked(self._ask(*few), few)
        if differs.any():
            raise ValueError(
                f"the policy gave two answers for {_state_at(few, differs)}; to randomise, "
                "write a function that returns the probability of a switch"
            )

    def _ask_predict(self, age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
        observations = as_observations(age, remaining, size, arrival)
        normaliser, answers = self._normaliser, []
        for start in range(0, len(observations), _PREDICT_BATCH):
            batch = observations[start : start + _PREDICT_BATCH]
            inputs = batch if normaliser is None else normaliser.normalize_obs(batch)
            answer = self._policy.predict(inputs, deterministic=True)
            actions = np.asarray(answer[0] if isinstance(answer, tuple) else answer)
            if actions.shape not in ((len(batch),), (len(batch), 1)):
                raise ValueError(
                    f"predict returned shape {actions.shape} for {len(batch)} observations; "
                    "it must return (actions, state), with one action an observation"
                )
            if not (valid := np.isin(actions, (0, 1))).all():
                raise ValueError(
                    f"predict returned the action {actions[~valid].flat[0]} for "
                    f"{_state_at(tuple(batch.T), ~valid)}; actions are 0 (skip) and 1 (switch)"
                )
            answers.append(actions.ravel())
        return np.concatenate(answers)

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


def as_observations(age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
    """States as a batch of the environment's observations."""
    return np.stack((age, remaining, size, arrival), axis=1).astype(np.float32)


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that an SB3 model trains behind, whose `predict` expects its output."""
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    # Only on-policy models keep this trace of a normaliser; DQN sets the attribute regardless.
    had_one = (
        hasattr(model, "rollout_buffer") and getattr(model, "_last_original_obs", None) is not None
    )
    if had_one and normaliser is None:
        warnings.warn(
            "this model was trained behind a VecNormalize whose statistics it does not carry, so "
            "it gets raw observations; load it with env=VecNormalize.load(...)",
            AccuracyWarning,
            stacklevel=1,
        )
    return normaliser


def warn_if_trained_elsewhere(policy: Any, link: Link) -> None:
    if isinstance(policy, Policy) and policy.trained_on not in (None, link):
        warnings.warn(
            f"this agent was trained on {policy.trained_on}, and is scored on another link: {link}",
            stacklevel=3,
        )


def _checked(answer: Any, states: tuple[Array, ...]) -> Array:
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
                f"the policy returned {values[odd].tolist()[0]!r} for {_state_at(states, odd)}; "
                "it must return True, False or a probability"
            )
    chance = values.astype(np.float64)
    if values.dtype.kind != "b" and not (valid := (chance >= 0) & (chance <= 1)).all():
        raise ValueError(
            f"the policy returned {chance[~valid][0]} for {_state_at(states, ~valid)}; "
            "it must return True, False or a probability between 0 and 1"
        )
    return chance


def _state_at(states: tuple[Array, ...], flagged: Array) -> str:
    age, remaining, size, arrival = (int(column[flagged.argmax()]) for column in states)
    return f"{age=}, {remaining=}, {size=}, {arrival=}"
