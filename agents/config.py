"""The settings of one training run."""

import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

from aoi_gym import LimitError
from aoi_gym.support.checks import one_of, probability, real_number, whole_number

ALGORITHMS = ("ppo", "dqn", "a2c", "tabular")
RECIPES = tomllib.loads(files(__package__).joinpath("recipes.toml").read_text())

_FRACTIONS = {"gamma", "gae_lambda", "exploration", "exploration_fraction", "exploration_final_eps"}
_MAY_BE_ZERO = {"ent_coef", "learning_starts"}
_LARGEST = {"n_envs": 2**16, "batch_size": 2**20, "buffer_size": 2**24, "net_arch": 2048}
_LARGEST_ROLLOUT = 2**24
_MOST_LAYERS = 8


@dataclass(frozen=True)
class RunConfig:
    """Everything but the link that decides a run's result."""

    algo: str
    seed: int
    steps: int
    plain: bool
    hyperparameters: dict[str, Any]

    @property
    def rollout(self) -> int:
        """The steps between two updates."""
        return self.hyperparameters.get("n_envs", 1) * self.hyperparameters.get("n_steps", 1)


def make_config(
    algo: str = "ppo",
    seed: int = 0,
    steps: int | None = None,
    plain: bool = False,
    hyperparameters: Mapping[str, Any] | None = None,
) -> RunConfig:
    """The algorithm's recipe with the given values checked and put in."""
    recipe = dict(RECIPES[one_of("algo", algo, ALGORITHMS)])
    default_steps = recipe.pop("steps")
    if plain and algo == "tabular":
        raise ValueError(
            "plain needs a Stable-Baselines3 algorithm, got 'tabular'; use ppo, dqn or a2c"
        )
    seed = whole_number("seed", seed, least=0)
    if seed >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    if plain:
        default_steps = RECIPES["plain"]["steps"]
        recipe.pop("reward_scale", None)

    chosen = {} if plain else dict(recipe)
    for name, value in (hyperparameters or {}).items():
        chosen[name] = _checked(name, value, recipe[one_of(f"{algo} hyperparameter", name, recipe)])
    steps = whole_number("steps", default_steps if steps is None else steps)
    config = RunConfig(algo, seed, steps, bool(plain), chosen)
    if config.rollout > _LARGEST_ROLLOUT:
        raise LimitError(
            f"n_envs * n_steps may be at most {_LARGEST_ROLLOUT:,}, got {config.rollout:,}"
        )
    return config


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
