"""What a user's model, network or function answers for a batch of inputs."""

import inspect
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from aoi_gym.policies.interface import Interface
from aoi_gym.support.arrays import Array

_LIBRARIES = {"stable_baselines3", "sb3_contrib"}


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
    return homes <= {*_LIBRARIES, "torch"}


def has_stock_predict(model: Any) -> bool:
    home = getattr(getattr(model, "predict", None), "__module__", None) or ""
    return home.partition(".")[0] in _LIBRARIES


def parameters_of(function: Any) -> set[str]:
    """Their names, with "**" if it takes any keyword."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # it has no signature to read
        return {"**"}
    return {"**" if each.kind is each.VAR_KEYWORD else each.name for each in parameters}


def predicted(model: Any, inputs: Any, **keywords: Any) -> tuple[Any, Any]:
    """The actions, and the state that the model would carry on; None if that is empty."""
    answer = model.predict(inputs, **keywords)
    actions, state = (*answer, None)[:2] if isinstance(answer, tuple) else (answer, None)
    return actions, None if isinstance(state, tuple | list | dict) and not state else state


def sampling_chances(model: Any, inputs: Array, **masks: Array) -> Array | None:
    """Those of Stable-Baselines3's `predict(deterministic=False)`; None if they are not known."""
    network = getattr(model, "policy", model)
    if not has_stock_predict(model) or hasattr(network, "lstm_actor"):
        return None
    if hasattr(network, "get_distribution"):
        with _inference(network):
            distribution = network.get_distribution(network.obs_to_tensor(inputs)[0], **masks)
        parts = getattr(distribution, "distributions", None) or distribution.distribution
        if isinstance(parts, list):  # an action with a part for each member
            return np.stack([as_chances(as_array(part.logits)) for part in parts], axis=1)
        return as_chances(as_array(parts.logits))
    greedy, count = model.predict(inputs, deterministic=True)[0], network.action_space.n
    random_share = getattr(model, "exploration_rate", 0.0)
    return (1 - random_share) * np.eye(count)[greedy] + random_share / count


def called(function: Any, inputs: Any, deterministic: bool, parts: tuple[int, ...] = ()) -> Array:
    """One number for each of an action's `parts` stays as it is. More are the actions' scores."""
    values = _output_of(function, inputs)
    if not parts:
        return _answer_of(values, deterministic)
    answer = _answer_of(values.reshape(len(values) * math.prod(parts), -1), deterministic)
    return answer.reshape(len(values), *parts, *answer.shape[1:])


def _answer_of(values: Array, deterministic: bool) -> Array:
    if values.ndim != 2 or values.shape[1] == 1:
        return values[:, 0] if values.ndim == 2 else values
    if np.isnan(values).any():
        raise ValueError(
            f"the policy returned the scores {values[np.isnan(values).any(axis=1)][0]}"
        )
    if not deterministic:
        return as_chances(values)
    return values[:, 1] > values[:, 0] if values.shape[1] == 2 else values.argmax(axis=1)


def as_actions(actions: Any, count: int, choices: int, meanings: str) -> Array:
    given = as_array(actions)
    if given.size != count or given.dtype.kind not in "biuf":
        needed = "1 action" if count == 1 else f"{count} actions"
        raise ValueError(f"need {needed} as numbers, got {actions!r}")
    given = given.ravel()
    if (is_bad := _are_bad(given, choices)).any():
        raise ValueError(f"an action is {meanings}; got {given[is_bad][0]}")
    return given.astype(np.int64)


def predicted_actions(actions: Any, observations: Array, interface: Interface) -> Array:
    given, shape = as_array(actions), (len(observations), *interface.action_shape)
    if given.size != math.prod(shape) or given.dtype.kind not in "biuf":
        each = "a member" if interface.action_shape else "an observation"
        raise ValueError(
            f"predict returned shape {given.shape} for {len(observations)} observations; "
            f"it must return (actions, state), with one number {each}"
        )
    given = given.reshape(shape)
    if (is_bad := _are_bad(given, interface.actions)).any():
        raise ValueError(
            f"predict returned the action {given[is_bad][0]} for the observation "
            f"{observations[is_bad][0].tolist()}; an action is {interface.meanings}"
        )
    return given.astype(np.int64)


def _are_bad(actions: Array, choices: int) -> Array:
    is_valid = (actions >= 0) & (actions < choices)
    return ~(is_valid & (actions % 1 == 0) if actions.dtype.kind == "f" else is_valid)


def drawn_actions(chances: Array, rng: np.random.Generator) -> Array:
    """One for each row of [..., action]."""
    summed = np.cumsum(chances, axis=-1)
    return (summed <= rng.random((*summed.shape[:-1], 1)) * summed[..., -1:]).sum(axis=-1)


def as_chances(scores: Array) -> Array:
    """Rows of probabilities stay as they are, and logits become them."""
    scores = scores.astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):  # a score may be infinite
        if not ((scores >= 0).all() and (np.abs(scores.sum(axis=1) - 1) < 1e-5).all()):
            best = scores.max(axis=1, keepdims=True)
            scores = np.where(scores == best, 1.0, np.exp(scores - best))
    return scores / scores.sum(axis=1, keepdims=True)


def _output_of(function: Any, inputs: Any) -> Array:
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
        answer = as_array(answer.probs)
        if answer.shape[1:] in ((), (1,)):
            answer = np.column_stack((1 - answer, answer))
    return as_array(answer)


def as_array(values: Any) -> Array:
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
