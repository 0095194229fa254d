import warnings

import numpy as np
import pytest
from support import ROOT
from support.ctrl_c import ctrl_c_after
from support.own_models import Sender

import agents
from aoi_gym import evaluate, models

PRICED = Sender().with_price(10)


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.slow
def test_it_learns(algo):
    model = models.EnergyHarvesting()
    agent = agents.train(model, algo, slots=100_000, scored=False)
    with warnings.catch_warnings(action="ignore"):  # of ages that are never reached
        assert evaluate(agent, model).average_cost < 3.28  # greedy costs 4.17, and the best 2.91


@pytest.mark.filterwarnings("ignore::aoi_gym.AccuracyWarning")
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.slow
def test_a_run_resumes_only_once_its_model_is_named(algo, tmp_path):
    settings = {"algo": algo, "slots": 4000, "scored": False}
    with pytest.raises(KeyboardInterrupt):
        agents.train(PRICED, out=tmp_path, progress=ctrl_c_after(0.4), **settings)
    with pytest.raises(ValueError, match="stored files never run code; name it again"):
        agents.resume(tmp_path)
    resumed = agents.resume(tmp_path, model=PRICED)._run.weights
    whole = agents.train(PRICED, **settings)._run.weights
    assert all(np.array_equal(resumed[name], whole[name]) for name in whole)


@pytest.mark.filterwarnings("ignore::aoi_gym.AccuracyWarning")
def test_a_stored_run_acts_without_its_model_and_notices_a_change(monkeypatch):
    folder = ROOT / "tests/fixtures/run-v3-model"
    agent = agents.load(folder)
    assert agent.link == PRICED
    assert agent.predict(np.float32([[1], [30]]))[0].tolist() == [0, 1]
    with pytest.raises(ValueError, match="name it again"):
        evaluate(agent, agent.link)
    with warnings.catch_warnings(action="error"):
        named = agents.load(folder, model=PRICED)
    assert evaluate(named, PRICED).average_cost == pytest.approx(agent.curve[-1].average_cost)
    monkeypatch.setattr(Sender, "cost", lambda self, state, action: state.age**2)
    with pytest.warns(UserWarning, match="has changed"):
        agents.load(folder, model=PRICED)
