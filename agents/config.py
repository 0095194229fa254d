"""The settings of one training run."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib.resources import files
from typing import Any

from aoi_gym import LimitError
from aoi_gym.problems import Kind
from aoi_gym.support.checks import one_of, probability, real_number, whole_number
from aoi_gym.wrappers.learner_view import learner_view

DEEP = ("ppo", "dqn", "a2c")
ALGORITHMS = (*DEEP, "tabular", "afterstate", "adaptive", "counting", "rules")
RECIPES = tomllib.loads(files(__package__).joinpath("recipes.toml").read_text())

# PPO's switches, 0 or 1. They are in no recipe, or stored cells would differ from their configs.
_GUARDS = {"log_barrier": 0, "clamp_inputs": 0}
_FRACTIONS = {"gamma", "gae_lambda", "exploration", "exploration_fraction", "exploration_final_eps"}
_MAY_BE_ZERO = {"ent_coef", "learning_starts", "memory", "curiosity", *_GUARDS}
_LARGEST = {
    "n_envs": 2**16,
    "batch_size": 2**20,
    "buffer_size": 2**24,
    "net_arch": 2048,
    "most_states": 5_000_000,
    **dict.fromkeys(_GUARDS, 1),
}
MOST_STEPS = 10**12  # weeks, even for the quickest learner
_LARGEST_ROLLOUT = 2**24
_MOST_LAYERS = 8
_SHRINKING = ("n_envs", "batch_size", "learning_starts", "target_update_interval")


@dataclass(frozen=True)
class RunConfig:
    """Everything but the link that decides a run's result.

    With a budget in `slots`, `steps` is the same number, which the steps cannot pass.
    """

    algo: str
    seed: int
    steps: int
    plain: bool
    hyperparameters: dict[str, Any]
    slots: int | None = None

    @property
    def rollout(self) -> int:
        """The steps between two updates."""
        return self.hyperparameters.get("n_envs", 1) * self.hyperparameters.get("n_steps", 1)

    def to_dict(self) -> dict[str, Any]:
        """Without `slots` if there are none: stored cells are matched by a digest of this."""
        return {key: value for key, value in asdict(self).items() if value is not None}


def make_config(
    algo: str = "ppo",
    seed: int = 0,
    steps: int | None = None,
    plain: bool = False,
    hyperparameters: Mapping[str, Any] | None = None,
    slots: int | None = None,
    kind: Kind[Any] | None = None,
) -> RunConfig:
    """The algorithm's recipe with the given values checked and put in. By default for a `Link`."""
    recipe = _recipe(one_of("algo", algo, ALGORITHMS), plain, kind)
    seed = whole_number("seed", seed, least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    if None not in (steps, slots) and steps != slots:
        raise ValueError(f"give one budget, not both steps={steps} and slots={slots}")
    usual_steps, usual_slots = recipe.pop("steps", None), recipe.pop("slots", None)
    full_size = recipe.pop("full_size")
    if slots is None and usual_steps is None:  # this learner's steps are slots
        slots = usual_slots if steps is None else whole_number("steps", steps)
    if slots is None:
        steps = whole_number("steps", usual_steps if steps is None else steps)
    else:
        steps = slots = whole_number("slots", slots)

    if steps > MOST_STEPS:
        raise LimitError(
            f"a budget may be at most {MOST_STEPS:,}, got {steps:.3g}; give less, such as 1e6"
        )

    chosen = {} if plain else recipe | _shrunk(recipe, min((slots or math.inf) / full_size, 1))
    known = recipe | (_GUARDS if algo == "ppo" and not _has_sources(kind) else {})
    for name, value in (hyperparameters or {}).items():
        chosen[name] = _checked(name, value, known[one_of(f"{algo} hyperparameter", name, known)])
    config = RunConfig(
        algo=algo, seed=seed, steps=steps, plain=bool(plain), hyperparameters=chosen, slots=slots
    )
    if config.rollout > _LARGEST_ROLLOUT:
        raise LimitError(
            f"n_envs * n_steps may be at most {_LARGEST_ROLLOUT:,}, got {config.rollout:,}"
        )
    return config


def suite_hyperparameters(version: int, algo: str, slots: int) -> dict[str, Any]:
    """What a version of the benchmark puts in place of the usual recipes' values, if anything."""
    recipe = dict(RECIPES.get(f"suite_{version}", {}).get(algo, {}))
    share = slots / recipe.pop("full_size", slots)
    return recipe | _shrunk(recipe, min(share, 1))


def _has_sources(kind: Kind[Any] | None) -> bool:
    return kind is not None and learner_view(kind).recipes in ("sources", "fleet")


def algorithms_for(kind: Kind[Any]) -> tuple[str, ...]:
    recipes = learner_view(kind).recipes
    return ALGORITHMS if recipes is None else tuple(RECIPES[recipes])


def _recipe(algo: str, plain: bool, kind: Kind[Any] | None) -> dict[str, Any]:
    if plain and algo not in DEEP:
        raise ValueError(
            f"plain needs a Stable-Baselines3 algorithm, got {algo!r}; use ppo, dqn or a2c"
        )
    recipe = RECIPES["all"] | RECIPES[algo]
    if kind is not None and (recipes := learner_view(kind).recipes) is not None:
        if plain or algo not in algorithms_for(kind):
            asked = f"plain {algo}" if plain else algo
            raise ValueError(
                f"{asked} takes one source; for {kind.name}, use "
                f"{' or '.join(algorithms_for(kind))}"
            )
        recipe |= RECIPES[recipes][algo]
    if plain:
        recipe.pop("reward_scale", None)
    return recipe | (RECIPES["plain"] if plain else {})


def _shrunk(recipe: dict[str, Any], share: float) -> dict[str, int]:
    """With a share of the slots that a recipe is made for, keep more of its updates than that."""
    factor = 2.0 ** round(0.75 * math.log2(share))  # a power of two, so that batches still divide
    return {
        name: max(round(recipe[name] * factor), 1 if name == "n_envs" else 16)
        for name in _SHRINKING
        if name in recipe
    }


def _checked(name: str, value: Any, like: Any) -> Any:
    if isinstance(like, list):
        if not isinstance(value, list | tuple) or len(value) > _MOST_LAYERS:
            raise ValueError(
                f"{name} must list up to {_MOST_LAYERS} widths, as {like}; got {value!r}"
            )
        return [_checked(name, width, like[0]) for width in value]
    if name in _FRACTIONS:
        return probability(name, value)
    if isinstance(like, int):
        least = {"batch_size": 2, "n_steps": 2}.get(name, name not in _MAY_BE_ZERO)
        number: float = whole_number(name, value, int(least))
    else:
        number = real_number(name, value)
        if not (0 < number < math.inf or (number == 0 and name in _MAY_BE_ZERO)):
            raise ValueError(f"{name} must be a positive number, such as {like}; got {value}")
    if number > _LARGEST.get(name, math.inf):
        raise LimitError(f"{name} may be at most {_LARGEST[name]:,}, got {value}")
    return number
