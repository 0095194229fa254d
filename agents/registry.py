"""From an algorithm's name to its learner and its policy, loaded only when asked for."""

from importlib import import_module
from typing import Any

from agents.config import DEEP, RunConfig
from agents.learner import Learner, Tensors
from aoi_gym import Policy
from aoi_gym.problems import Problem

# Each module also has `policy_from_weights(problem, config, weights)`.
_HOMES = dict.fromkeys(DEEP, ("deep.learner", "DeepLearner")) | {
    "tabular": ("tabular", "TabularLearner"),
    "afterstate": ("afterstate.learner", "AfterstateLearner"),
    "counting": ("counting.learner", "CountingLearner"),
    "rules": ("rules.learner", "learner_for"),
    "adaptive": ("adaptive", "AdaptiveLearner"),
}


def _module(config: RunConfig) -> Any:
    return import_module(f"agents.{_HOMES[config.algo][0]}")


def make_learner(problem: Problem, config: RunConfig) -> Learner:
    return getattr(_module(config), _HOMES[config.algo][1])(problem, config)


def make_policy(problem: Problem, config: RunConfig, weights: Tensors) -> Policy:
    return _module(config).policy_from_weights(problem, config, weights)
