"""Long decimals are reference values, computed independently of this project."""

import numpy as np
import pytest
from hypothesis import given
from support.oracles import value_iteration
from support.reference import PAPER_MODEL
from support.strategies import paper_links

from agents import StructuredVIAgent
from aoi_gym import AccuracyWarning, ConvergenceError, LimitError, Link, solve, to_mdp


@pytest.mark.parametrize(("link", "optimum"), [row[:2] for row in PAPER_MODEL], ids=str)
def test_reference_values(link, optimum):
    agent = StructuredVIAgent(link)
    assert agent.average_age == pytest.approx(optimum, rel=1e-9)
    assert agent.bounds[0] <= optimum <= agent.bounds[1]


@pytest.mark.parametrize(
    "link", [Link(), Link(0.08, 10), Link(0.14, [5, 8]), Link(0.6, [3, 6, 15])], ids=str
)
def test_thresholds_and_pruning(link):
    agent = StructuredVIAgent(link)
    assert agent.thresholds == solve(link).thresholds
    assert agent.minimisations_saved > 10 * agent.minimisations > 0


@given(paper_links)
def test_equals_backward_induction(link):
    assert solve(link, "structured_vi").average_age == pytest.approx(
        solve(link).average_age, rel=1e-9
    )


@given(paper_links)
def test_equals_a_plain_solver_whose_policy_obeys_the_theorems(link):
    mdp, agent = to_mdp(link, 240), StructuredVIAgent(link, 240)
    optimum, gain = value_iteration(mdp)
    assert agent.average_age == pytest.approx(optimum, rel=1e-9)
    clear = (np.abs(gain) > 1e-6) & (mdp.states[:, 0] < 80)
    assert np.array_equal(agent.predict(mdp.states[clear])[0], gain[clear] > 0)

    skips = set(map(tuple, mdp.states[clear & (gain < 0)].tolist()))
    assert all(0 < left < arrival for _, left, _, arrival in skips)  # Theorem 3 b, d
    for age, left, size, arrival in mdp.states[clear & (gain > 0)].tolist():
        implied = {(age - 1, left, size, arrival)}  # e
        implied |= {(age, left, size, other) for other in link.sizes if other < arrival}  # a
        implied |= {
            (age, left, other, arrival) for other in link.sizes if left and other > size
        }  # c
        if len(link.sizes) == 1 and 0 < left < size - 1:
            implied.add((age - 1, left + 1, size, arrival))  # Theorem 2: same i, earlier j
        if len(link.sizes) == 1 and left > 1:
            implied.add((age, left - 1, size, arrival))  # Theorem 2: same j, earlier i
        assert not implied & skips


@pytest.mark.slow
def test_the_papers_cap_bends_a_slow_link():
    with pytest.warns(AccuracyWarning, match="max_age=1000"):
        assert StructuredVIAgent(Link(0.001, 10), 1000).average_age == pytest.approx(
            638.0, abs=0.05
        )
    assert StructuredVIAgent(Link(0.001, 10)).average_age == pytest.approx(
        1009.0284970638659, rel=1e-9
    )


def test_refusals():
    with pytest.raises(ConvergenceError, match="5 iterations"):
        StructuredVIAgent(Link(), max_iterations=5)
    with pytest.raises(ValueError, match="solve"):
        StructuredVIAgent(Link(gaps=4))
    with pytest.raises(LimitError, match="solve"):
        StructuredVIAgent(Link(1e-15, [5, 8]))
    with pytest.raises(ValueError, match="got 3"):
        StructuredVIAgent(Link(), max_age=3)


@pytest.mark.parametrize(
    "keywords", [{"buffer": True}, {"hidden": True}, {"penalty": "log"}, {"price": 1}]
)
def test_other_senders_and_costs_are_declined(keywords):
    with pytest.raises(ValueError, match="default method"):
        StructuredVIAgent(Link(**keywords))
