"""A policy beside the optimum within a budget."""

import pickle

import pytest

import aoi_gym
from aoi_gym import Fleet, Link, evaluate, simulate, solve
from aoi_gym.models import HybridARQ, Sensor
from aoi_gym.policies.fixed import BASELINES

LINK = Link(p=0.3, sizes=[2, 5])


@pytest.mark.parametrize(("problem", "budget"), [(LINK, 0.3), (HybridARQ(), 0.2)], ids=str)
def test_the_budgets_own_optimum_has_no_gap(problem, budget):
    best = solve(problem, budget=budget)
    assert evaluate(best.policy, problem).gap > 0.1
    found = evaluate(best.policy, problem, budget=budget)
    assert (found.gap, found.overspends) == (0, False)
    assert found.usage == pytest.approx(budget, rel=1e-6)
    played = simulate(best.policy, problem, slots=400_000, seed=1)
    assert played.average_cost == pytest.approx(found.optimal_cost, rel=0.03)
    assert pickle.loads(pickle.dumps(found)).gap == 0


def test_a_thriftier_rule_has_the_gap_of_the_closed_form():
    # A sensor with no erasures that sends every k slots has the age (k + 1) / 2.
    found = evaluate(lambda state: int(state.age >= 8), Sensor(0.0), budget=1 / 4)
    assert (found.average_cost, found.optimal_cost) == pytest.approx((4.5, 2.5))
    assert (found.gap, found.usage) == pytest.approx((0.8, 1 / 8))


def test_overspending_is_said_and_gets_no_score():
    with pytest.warns(UserWarning, match="overspends: it uses .* the budget is 0.3"):
        found = evaluate(BASELINES["always_skip"], LINK, budget=0.3)
    assert found.overspends
    assert found.score is None
    assert found.gap < 0


def test_a_budget_that_does_not_bind_changes_nothing():
    rule = BASELINES["shortest_remaining"]
    free, bound = evaluate(rule, LINK), evaluate(rule, LINK, budget=1)
    assert bound.gap == pytest.approx(free.gap)
    assert bound.peak_age == free.peak_age


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Fleet([Sensor(0.1)] * 2, channels=1), {}, "budget"),
        (aoi_gym.BlindLink(LINK), {}, "needs a Link or a Model"),
        (LINK, {"slots": 10}, "budget"),
    ],
)
def test_what_has_no_budget_refuses_one(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(BASELINES["always_skip"], problem, budget=0.5, **options)
