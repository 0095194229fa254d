"""A policy that keeps state, or draws its own actions, is found out."""

import itertools
import random

import numpy as np
import pytest

import agents
from aoi_gym import (
    Link,
    Policy,
    PreemptionEnv,
    as_policy,
    evaluate,
    simulate,
)

LINK = Link(0.14, [5, 8])


def age_of(policy):
    return evaluate(policy, LINK).average_age


def counting(period):
    calls = itertools.count()
    return lambda age, left, size, new: left == 0 or next(calls) % period == 0


def remembering():
    last = [0]

    def rule(age, left, size, new):
        before, last[0] = last[0], int(new)
        return left == 0 or new < before

    return rule


def tiring():
    calls = itertools.count()
    return lambda age, left, size, new: left == 0 or next(calls) > 1000


def random_when_old(age, left, size, new):
    return (left == 0) | ((age >= 40) & (np.random.default_rng().random(np.shape(age)) < 0.5))


class RandomWhenOld(Policy):
    switch_probability = staticmethod(random_when_old)


class Inherits(agents.AlwaysSkip):
    switch_probability = staticmethod(random_when_old)


class Misdeclared(Policy):
    def switch_probability(self, age, remaining, size, arrival):
        return (remaining == 0) | (age < 18)

    def change_points(self, remaining, size, arrival):
        return np.arange(len(size)), np.full(len(size), 20)


@pytest.mark.parametrize("score", [evaluate, simulate])
@pytest.mark.parametrize(
    "make",
    [
        *(lambda period=period: counting(period) for period in (2, 16, 1000)),
        remembering,
        tiring,
        lambda: random_when_old,
        lambda: lambda age, left, *_: left == 0 or (age == 31 and random.random() < 0.3),
        lambda: as_policy(lambda batch: random_when_old(*batch.T)),
        RandomWhenOld,
        Inherits,
    ],
)
def test_state_and_own_draws_are_found(make, score):
    with pytest.raises(ValueError, match=r"two answers.*in_order=True"):
        score(make(), LINK)


def test_change_points_are_not_taken_on_trust():
    class Changed(agents.AlwaysSkip):
        switch_probability = Misdeclared.switch_probability

    expected = age_of(lambda age, left, *_: (left == 0) | (age < 18))
    assert age_of(Changed()) == pytest.approx(expected)
    with pytest.raises(ValueError, match="change_points names no age"):
        age_of(Misdeclared())


def test_in_order_plays_a_function_with_state():
    env, rule, total = PreemptionEnv(LINK), remembering(), 0
    observation = env.reset(seed=2)[0]
    for _ in range(20_000):
        observation, reward, *_ = env.step(observation[3] > 0 and rule(*observation))
        total -= reward
    assert (
        simulate(remembering(), LINK, 20_000, 2, in_order="at_arrivals").average_age
        == total / 20_000
    )
