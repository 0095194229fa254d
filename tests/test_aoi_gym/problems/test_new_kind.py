"""A new kind of problem works everywhere, with no change to `agents` or `aoi_lab`."""

import re
from pathlib import Path

import pytest
from support import ROOT
from support.toy_kind import Every, Toy

import agents
import aoi_gym
from aoi_gym.suite import Task

TOY = Toy(price=8)
OPTIMUM = 4.5  # sending in every fourth slot: a mean age of 2.5, and a quarter of the price


def test_the_verbs():
    assert aoi_gym.solve(TOY).average_cost == OPTIMUM
    assert aoi_gym.evaluate(Every(4), TOY).score == 1
    assert aoi_gym.simulate(Every(1), TOY).average_cost == 9


@pytest.mark.slow
def test_a_run_is_trained_resumed_and_scored_from_the_command_line(cli):
    def stop_halfway(done, total, _):
        if done > total / 2:
            raise KeyboardInterrupt

    whole = agents.train(TOY, slots=8000)
    with pytest.raises(KeyboardInterrupt):
        agents.train(TOY, slots=8000, out="run", progress=stop_halfway)
    resumed = cli.json("train --resume --out run")
    assert agents.load("run").curve == whole.curve
    assert Path("run/policy.png").exists()
    assert cli.json("evaluate run")["policies"] == resumed["policies"]
    assert resumed["optimal_cost"] == OPTIMUM


@pytest.mark.slow
def test_solve_and_a_study(cli):
    Path("toy.toml").write_text("toy_price = 8")
    assert cli.json("solve --problem toy.toml --picture a.png")["average_cost"] == OPTIMUM
    Path("study.toml").write_text(
        'policies = ["optimal", "always", "ppo"]\nslots = 2000\n[[links]]\ntoy_price = 8'
    )
    first = cli.json("sweep study.toml --workers 1 --out s")
    assert first["computed"] == 3
    assert first["ranking"][0]["median_score"] == 1
    assert "0 is always sending" in Path("s/report.html").read_text()
    assert cli.json("sweep s/study.json --out s")["computed"] == 0


def test_a_task_of_the_benchmark():
    def learn(make_env, slots, seed):
        env = make_env()
        env.reset(seed=seed)
        env.step(1)
        return Every(2)

    # Sending in every other slot costs 5.5, between the base of 9 and the optimum.
    assert Task("toy", TOY).run(learn, 10, 0) == pytest.approx((3.5 / 4.5, 5.5, 1))


def test_the_upper_packages_hardly_ask_for_a_problems_kind():
    asking = re.compile(r"isinstance\([^()]*, (Multi\w*)?Link\)|source_count is")
    files = [*(ROOT / "agents").rglob("*.py"), *(ROOT / "aoi_lab").rglob("*.py")]
    assert sum(len(asking.findall(file.read_text())) for file in files) <= 8
