"""From an algorithm's name to its learner and its policy, loaded only when asked for."""

from agents.config import RunConfig
from agents.learner import Learner, Tensors
from aoi_gym import Link, Policy


def make_learner(link: Link, config: RunConfig) -> Learner:
    if config.algo == "tabular":
        from agents.tabular import TabularLearner

        return TabularLearner(link, config)
    from agents.deep.learner import DeepLearner

    return DeepLearner(link, config)


def make_policy(link: Link, config: RunConfig, weights: Tensors) -> Policy:
    if config.algo == "tabular":
        from agents.tabular import TablePolicy

        return TablePolicy(weights["keys"], weights["values"], weights["visits"], link.price > 0)
    from agents.deep.learner import policy_from_weights

    return policy_from_weights(link, config, weights)
