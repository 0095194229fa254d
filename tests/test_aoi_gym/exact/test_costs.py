"""Penalties, prices and budgets."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.oracles import linear_program
from support.reference import BUDGETS
from support.strategies import distributions, losses, penalties

import agents
from aoi_gym import AccuracyWarning, LimitError, Link, evaluate, frontier, simulate, solve, to_mdp


def takes_idle(age, remaining, size, arrival):
    return remaining == 0


@pytest.mark.parametrize("share", [0.3, 0.99, 1.01, 3])
def test_an_exp_penalty_is_finite_just_while_waits_are_rare_enough(share):
    # With size 1 the age is geometric.
    rate = -share * math.log(1 - 0.3)
    link, growth = Link(0.3, 1, penalty=f"exp:{rate}"), math.exp(rate)
    expected = 0.3 * growth / (1 - 0.7 * growth) if share < 1 else math.inf
    assert solve(link).average_cost == pytest.approx(expected, rel=1e-10)
    result = evaluate(agents.AlwaysSkip(), link)
    assert (result.average_cost, result.average_age, result.gap) == pytest.approx(
        (expected, 1 / 0.3, 0)
    )


@pytest.mark.filterwarnings("ignore:.*outlast age")
def test_one_policy_can_diverge_where_the_optimum_does_not():
    link = Link(0.5, 6, penalty="exp:0.1")
    for policy in (agents.AlwaysSwitch(), lambda *state: True):
        result = evaluate(policy, link)
        assert (result.average_age, result.average_cost) == (pytest.approx(64), math.inf)
    assert solve(link).average_cost < 3


def test_a_deadline_that_can_never_be_met_costs_one():
    link = Link(0.14, [5, 8], penalty="deadline:4")
    best, skip = solve(link), evaluate(agents.AlwaysSkip(), link)
    assert best.average_cost == 1
    assert best.average_age < 15
    assert (skip.average_cost, skip.gap, skip.score) == (pytest.approx(1), 0, None)


@pytest.mark.parametrize("keywords", [{"p": 1}, {"gaps": [1, 3], "buffer": True}])
def test_an_optimum_of_zero(keywords):
    link = Link(sizes=[2, 5], penalty="deadline:14", **keywords)
    best, worse = evaluate(solve(link).policy, link), evaluate(agents.RandomSwitch(), link)
    assert (solve(link).bounds, best.average_cost, best.gap, best.score) == ((0, 0), 0, 0, None)
    assert (worse.gap, worse.score) == (math.inf, None)
    assert 0 < worse.average_cost < 1


@pytest.mark.parametrize("price", [0.99, 1.01, 1e9])
def test_never_sending_is_best_just_when_an_update_is_not_worth_its_price(price):
    # An update of 3 slots keeps the age within 5 for 3 slots.
    link = Link(0.3, 3, penalty="deadline:5", price=price)
    best = solve(link)
    assert (best.airtime == 0, best.average_cost == 1) == (price > 1, price > 1)
    assert evaluate(best.policy, link).average_cost == pytest.approx(best.average_cost, rel=1e-11)
    assert sum(row.share for row in evaluate(agents.AlwaysSwitch(), link).departures) == (
        pytest.approx(1)
    )


def test_a_stalled_policy_pays_the_last_penalty_and_its_airtime():
    link = Link(1, 3, penalty=[0, 1, 7], price=2)
    assert evaluate(agents.AlwaysSwitch(), link).average_cost == 7 + 2
    with pytest.warns(AccuracyWarning, match="outlast"):
        assert evaluate(lambda *state: False, link).average_cost == 7


def test_a_tiny_chance_of_a_miss():
    link = Link(0.5, 1, penalty="deadline:40")
    for cost in (solve(link).average_cost, evaluate(takes_idle, link).average_cost):
        assert cost == pytest.approx(0.5**40, rel=1e-9, abs=0)
    for buffer in (False, True):  # here some epochs begin past the deadline, and cost far more
        link = Link(0.8, {2: 0.9, 40: 0.1}, penalty="deadline:23", buffer=buffer)
        best = solve(link)
        assert 1e-14 < best.average_cost < 1e-10
        for policy in (best.policy, best.policy.switch_probability):
            cost = evaluate(policy, link).average_cost
            assert cost == pytest.approx(best.average_cost, rel=1e-9, abs=0)


@pytest.mark.parametrize("p", [1e-2, 1e-9])
def test_powers_over_very_long_epochs(p):
    result = evaluate(agents.AlwaysSkip(), Link(p, 1, penalty="power:2"))
    assert result.average_cost == pytest.approx((2 - p) / p**2, rel=1e-10)


@pytest.mark.parametrize("keywords", [{"price": 1e14}, {"penalty": "deadline:16000000"}])
def test_a_price_or_deadline_past_the_limits_is_refused(keywords):
    with pytest.raises(LimitError, match="longer slots"):
        solve(Link(**keywords))


def test_a_simulated_cost_that_rests_on_few_slots_warns():
    with pytest.warns(AccuracyWarning, match="rare stretches"):
        simulate(agents.AlwaysSkip(), Link(0.14, [5, 8], penalty="deadline:90"))


@pytest.mark.parametrize(("link", "budget", "least"), BUDGETS)
def test_reference_budgets(link, budget, least):
    best = solve(link, budget=budget)
    result, run = evaluate(best.policy, link), simulate(best.policy, link, confidence=0.999)
    assert (best.average_cost, result.average_cost) == pytest.approx((least, least), rel=1e-8)
    assert best.bounds[0] <= result.average_cost <= best.bounds[1] <= best.bounds[0] * (1 + 1e-9)
    assert result.airtime == best.airtime == pytest.approx(budget, rel=1e-12)
    assert run.interval[0] < least < run.interval[1]
    assert run.airtime == pytest.approx(budget, 0.01)


@settings(max_examples=25)
@given(
    st.builds(
        Link,
        p=st.sampled_from([0.6, 0.8, 1.0]),
        sizes=distributions(3),
        buffer=st.booleans(),
        hidden=st.booleans(),
        penalty=penalties,
    )
    | st.builds(Link, gaps=distributions(3), sizes=distributions(3), loss=losses, price=st.just(1)),
    st.sampled_from([0.3, 0.45, 0.6]),
)
@example(Link(0.2, [1, 2, 3], buffer=True, penalty="deadline:3"), 0.2)
@example(Link(gaps=1, sizes=3, price=1), 0.3)  # just on a corner
def test_a_budget_equals_a_linear_program(link, budget):
    best = solve(link, budget=budget)
    assert best.average_cost == pytest.approx(linear_program(to_mdp(link, 60), budget), 1e-6, 1e-8)
    assert best.airtime <= budget * (1 + 1e-11)


def test_a_budget_that_does_not_bind_gives_the_plain_optimum():
    free, plain = solve(Link(), budget=0.9), solve(Link())
    assert (free.average_age, free.thresholds) == (plain.average_age, plain.thresholds)


@pytest.mark.parametrize("budget", [0, -0.1, 1.5, math.nan])
def test_a_bad_budget_is_named(budget):
    with pytest.raises(ValueError, match=f"got {budget}"):
        solve(Link(), budget=budget)


@pytest.mark.parametrize("link", [Link(0.14, [5, 8]), Link(0.3, 3, penalty="deadline:12")], ids=str)
def test_the_frontier_is_convex_and_within_its_bound(link):
    found = frontier(link, points=24)
    slopes = np.diff(found.average_cost) / np.diff(found.airtime)
    assert (slopes < 0).all()
    assert (np.diff(slopes) > -1e-9).all()
    assert found.average_cost[-1] == pytest.approx(solve(link).average_cost)
    for budget in found.airtime[-1] * np.array([0.13, 0.5, 0.93]):
        exact = solve(link, budget=budget).average_cost
        assert -1e-10 < found.cost_at(budget) / exact - 1 <= found.error_bound + 1e-10


@pytest.mark.parametrize("penalty", ["deadline:200", "deadline:500", (0,) * 300 + (1, 7)])
def test_a_cost_that_lies_wholly_at_very_rare_ages_is_found(penalty):
    link = Link(0.2, [3, 9], penalty=penalty)
    asked = evaluate(lambda age, remaining, size, arrival: remaining == 0, link)
    closed = evaluate(agents.AlwaysSkip(), link)
    assert (asked.tail, closed.tail) == ("negligible", "closed")
    assert asked.average_cost == pytest.approx(closed.average_cost, rel=1e-9, abs=0)
    assert evaluate(solve(link).policy, link).score == 1


def assert_keeps_its_word(link, budget, slots):
    """The optimum is the linear program's, and the rule gets it when it is played."""
    with warnings.catch_warnings(action="ignore"):  # of rules that take turns, and of rare costs
        best = solve(link, budget=budget)
        run = simulate(best.policy, link, slots)
    least = linear_program(to_mdp(link, 20), budget)
    assert best.average_cost == pytest.approx(least, rel=1e-6, abs=1e-8)
    assert best.bounds[0] <= evaluate(best.policy, link).average_cost <= best.bounds[1]
    assert best.bounds[1] <= best.bounds[0] * (1 + 1.1e-4) + 1e-12
    assert best.airtime <= budget * (1 + 1e-9)
    assert run.airtime == pytest.approx(best.airtime, abs=0.03)
    assert run.average_cost == pytest.approx(least, abs=0.02)


@settings(max_examples=30)
@given(
    st.builds(
        Link,
        gaps=st.sampled_from([2, 3, 4, [2, 4]]),
        sizes=st.sampled_from([3, 5, 7, [3, 5]]),
        loss=st.sampled_from([0, 0.1]),
        buffer=st.just(True),
        penalty=st.sampled_from(["deadline:3", "deadline:7", "deadline:10"]),
    ),
    st.sampled_from([0.1, 0.5, 0.7]),
)
@example(Link(gaps=2, sizes=5, loss=0.1, buffer=True, penalty="deadline:7"), 0.7)
@example(Link(gaps=2, sizes=3, buffer=True, penalty="deadline:3"), 0.1)
@pytest.mark.slow
def test_a_budgets_rule_has_its_stated_cost_when_played(link, budget):
    assert_keeps_its_word(link, budget, slots=10**7)


def test_an_optimum_that_is_only_approached_is_said_to_be():
    link = Link(gaps=2, sizes=3, buffer=True, penalty="deadline:3")
    with pytest.warns(UserWarning, match="only approached"):
        # A timely slot takes four that send, so a tenth of the slots buys one in forty.
        assert solve(link, budget=0.1).average_cost == pytest.approx(1 - 1 / 40)
