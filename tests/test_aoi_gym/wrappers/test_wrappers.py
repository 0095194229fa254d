import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence as same
from hypothesis import given
from support.strategies import links

import agents
from aoi_gym import Link, evaluate, wrappers


@given(links)
def test_fast_decision_steps_equal_the_plain_wrapper(link):
    keywords = {"link": link, "max_episode_steps": 60}
    fast = wrappers.VectorDecisionSteps(gym.make_vec("AoIPreempt-v0", 2, **keywords), patience=9)
    plain = gym.make_vec(
        "AoIPreempt-v0",
        2,
        "sync",
        wrappers=[lambda env: wrappers.DecisionSteps(env, 9)],
        **keywords,
    )
    assert same(fast.reset(seed=3), plain.reset(seed=3), exact=True)
    for actions in np.random.default_rng(0).integers(2, size=(100, 2)):
        assert same(fast.step(actions), plain.step(actions), exact=True)


def test_the_stack_centres_on_the_true_average_age():
    link = Link(0.14, [5, 8])
    envs = wrappers.for_learning(
        gym.make_vec("AoIPreempt-v0", 512, link=link, max_episode_steps=-1)
    )
    envs.reset(seed=0)
    rewards = np.array([envs.step(np.zeros(512, int))[1] for _ in range(1000)])[500:]
    assert envs.env.running.average_age == pytest.approx(
        evaluate(agents.AlwaysSkip(), link).average_age, rel=0.005
    )
    assert (rewards.mean(), rewards.std()) == pytest.approx((0, 1), abs=0.03)


def test_the_single_stack_equals_the_vector_one():
    single = wrappers.for_learning(gym.make("AoIPreemptMixed-v0", max_episode_steps=-1))
    many = wrappers.for_learning(gym.make_vec("AoIPreemptMixed-v0", 1, max_episode_steps=-1))
    single.reset(seed=1), many.reset(seed=1)
    for action in [0, 1, 1, 0] * 20:
        one, batch = single.step(action), many.step([action])
        assert one[0] in single.observation_space
        assert (*one[0], one[1]) == pytest.approx((*batch[0][0], batch[1][0]))


def test_a_link_without_decisions_does_not_hang():
    env = wrappers.DecisionSteps(gym.make("AoIPreempt-v0", sizes=1, max_episode_steps=-1))
    env.reset(seed=0)
    assert env.step(0)[4]["slots"] == 1000
