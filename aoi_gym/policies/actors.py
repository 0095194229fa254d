"""The chance to switch, from whatever a user's model or function gives for a batch of inputs."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aoi_gym.support.arrays import Array


def is_module(actor: Any) -> bool:
    """Whoever has a network has imported torch already, so this never does."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(actor, torch.nn.Module)


def predicted_actions(model: Any, inputs: Array, **keywords: Any) -> tuple[Array, Any]:
    """Stable-Baselines3's `predict`, checked: the actions, and the state that it would carry."""
    answer = model.predict(inputs, **keywords)
    actions, state = (*answer, None)[:2] if isinstance(answer, tuple) else (answer, None)
    actions = _as_array(actions)
    if actions.shape not in ((len(inputs),), (len(inputs), 1)):
        raise ValueError(
            f"predict returned shape {actions.shape} for {len(inputs)} observations; "
            "it must return (actions, state), with one action an observation"
        )
    actions = actions.ravel()
    if not (valid := (actions == 0) | (actions == 1)).all():
        raise ValueError(
            f"predict returned the action {actions[~valid][0]} for the input "
            f"{inputs[~valid][0].tolist()}; actions are 0 (skip) and 1 (switch)"
        )
    return actions, None if isinstance(state, tuple | list | dict) and not state else state


def sampled_chance(model: Any, inputs: Array) -> Array:
    """The chance that Stable-Baselines3's `predict(deterministic=False)` switches."""
    network = getattr(model, "policy", model)
    if hasattr(network, "get_distribution"):
        with _inference(network):
            distribution = network.get_distribution(network.obs_to_tensor(inputs)[0])
        return _from_scores(_as_array(distribution.distribution.logits), False)
    if hasattr(network, "q_net") or hasattr(network, "quantile_net"):
        greedy = predicted_actions(model, inputs, deterministic=True)[0]
        rate = getattr(model, "exploration_rate", 0.0)
        return (1 - rate) * greedy + rate / 2
    raise TypeError(
        f"deterministic=False needs action probabilities, and {type(model).__name__} gives only "
        "actions; pass a function that returns the probabilities to aoi_gym.as_policy"
    )


def called_chance(function: Any, inputs: Any, deterministic: bool) -> Array:
    """One number a row is an action or a probability. Two are scores for skip and switch."""
    if is_module(function):
        like = next(function.parameters(), None)
        tensor = sys.modules["torch"].as_tensor(inputs)
        with _inference(function):
            answer = function(tensor if like is None else tensor.to(like))
    else:
        answer = function(inputs)
    if isinstance(answer, tuple):
        raise TypeError(
            f"the policy returned a tuple of {len(answer)}; give as_policy a function that "
            "returns only the actions or the logits"
        )
    if hasattr(answer, "probs"):  # a torch distribution
        answer = _as_array(answer.probs)
        if answer.shape[1:] != (2,):
            answer = np.column_stack((1 - answer, answer))
    values = _as_array(answer)
    if values.shape == (len(inputs), 2):
        return _from_scores(values, deterministic)
    return values[:, 0] if values.shape == (len(inputs), 1) else values


def _from_scores(scores: Array, deterministic: bool) -> Array:
    skip, switch = scores.astype(np.float64).T
    with np.errstate(invalid="ignore", over="ignore"):
        if deterministic:
            return np.where(np.isnan(switch - skip), np.nan, switch > skip)
        if (scores >= 0).all() and (np.abs(skip + switch - 1) < 1e-5).all():
            return switch / (skip + switch)
        return 1 / (1 + np.exp(skip - switch))


def _as_array(values: Any) -> Array:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


@contextmanager
def _inference(network: Any) -> Iterator[None]:
    modes = [(part, part.training) for part in network.modules()]
    network.eval()
    try:
        with sys.modules["torch"].no_grad():
            yield
    finally:
        for part, training in modes:
            part.training = training
