"""The chance to switch, from whatever a user's model or function gives for a batch of inputs."""

import inspect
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


def is_stock_model(model: Any) -> bool:
    """Whether it is made of Stable-Baselines3's and torch's own parts, which keep no state."""
    network: Any = getattr(model, "policy", None)
    if not is_module(network):
        return False
    homes = {type(part).__module__.partition(".")[0] for part in (model, *network.modules())}
    return homes <= {"stable_baselines3", "torch"}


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
    if (logits := model_logits(model, inputs)) is not None:
        return _from_scores(logits, False)
    greedy, rate = predicted_actions(model, inputs, deterministic=True)[0], _random_share(model)
    return (1 - rate) * greedy + rate / 2


def mask_keyword(method: Any, masks: Array) -> dict[str, Array]:
    """A model that takes action masks, as MaskablePPO does, was trained with them."""
    try:
        takes_masks = "action_masks" in inspect.signature(method).parameters
    except ValueError:  # it has no signature to read
        takes_masks = False
    return {"action_masks": masks} if takes_masks else {}


def source_masks(observations: Array) -> Array:
    """[observation, action], for several sources: a start needs an arrival."""
    return np.column_stack((np.ones(len(observations), bool), observations[..., 3] > 0))


def masks_of(observations: Array, actions: int) -> Array:
    """Only several sources, whose observations have a row each, rule any action out."""
    if observations.ndim == 3:
        return source_masks(observations)
    return np.ones((len(observations), actions), bool)


def model_logits(model: Any, inputs: Array, masks: Array | None = None) -> Array | None:
    """None for a model of action values."""
    network = getattr(model, "policy", model)
    if hasattr(network, "get_distribution"):
        masking = {} if masks is None else mask_keyword(network.get_distribution, masks)
        with _inference(network):
            distribution = network.get_distribution(network.obs_to_tensor(inputs)[0], **masking)
        return _as_array(distribution.distribution.logits)
    if hasattr(network, "q_net") or hasattr(network, "quantile_net"):
        return None
    raise TypeError(
        f"deterministic=False needs action probabilities, and {type(model).__name__} gives only "
        "actions; pass a function that returns the probabilities to aoi_gym.as_policy"
    )


def _random_share(model: Any) -> float:
    return getattr(model, "exploration_rate", 0.0)


def called_chance(function: Any, inputs: Any, deterministic: bool) -> Array:
    """One number a row is an action or a probability. Two are scores for skip and switch."""
    values = _called(function, inputs)
    if values.shape == (len(inputs), 2):
        return _from_scores(values, deterministic)
    return values[:, 0] if values.shape == (len(inputs), 1) else values


def choices_among_many(actor: Any, inputs: Any, masks: Array, deterministic: bool) -> Array:
    """An action for each input, or a row with every action's probability."""
    if not hasattr(actor, "predict"):
        scores = _called(actor, inputs)
    elif deterministic or (logits := model_logits(actor, inputs, masks)) is None:
        masking = mask_keyword(actor.predict, masks)
        actions = _as_array(actor.predict(inputs, deterministic=True, **masking)[0])
        if deterministic:
            return actions
        count, rate = actor.action_space.n, _random_share(actor)
        return (1 - rate) * np.eye(count)[actions] + rate / count
    else:
        scores = logits
    if scores.ndim != 2 or scores.shape[1] == 1:
        return scores
    if np.isnan(scores).any():
        raise ValueError(
            f"the policy returned the scores {scores[np.isnan(scores).any(axis=1)][0]}"
        )
    return scores.argmax(axis=1) if deterministic else as_chances(scores)


def drawn_actions(chances: Array, rng: np.random.Generator) -> Array:
    """One action for each row of [observation, action]."""
    summed = np.cumsum(chances, axis=1)
    return (summed <= rng.random((len(summed), 1)) * summed[:, -1:]).sum(axis=1)


def as_chances(scores: Array) -> Array:
    """Rows of probabilities stay as they are, and logits become them."""
    scores = scores.astype(np.float64)
    if not ((scores >= 0).all() and (np.abs(scores.sum(axis=1) - 1) < 1e-5).all()):
        best = scores.max(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):  # a score may be infinite
            scores = np.where(scores == best, 1.0, np.exp(scores - best))
    return scores / scores.sum(axis=1, keepdims=True)


def _called(function: Any, inputs: Any) -> Array:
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
        if answer.shape[1:] in ((), (1,)):
            answer = np.column_stack((1 - answer, answer))
    return _as_array(answer)


def _from_scores(scores: Array, deterministic: bool) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        if not deterministic:
            return as_chances(scores)[:, 1]
        skip, switch = scores.astype(np.float64).T
        return np.where(np.isnan(switch - skip), np.nan, switch > skip)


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
