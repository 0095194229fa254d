"""What mypy makes of a user's script."""

import os
import re
import subprocess
import sys

import pytest
from support import ROOT

SCRIPT = """
from typing import Any, assert_type

from stable_baselines3 import PPO

import agents
import aoi_gym
from aoi_gym import Link, MultiSourceLink, evaluate, simulate, solve

link = Link(0.14, [5, 8])
several = MultiSourceLink([link, link])
model = PPO("MlpPolicy", "AoIPreempt-v0")


def rule(age: int, remaining: int, size: int, arrival: int) -> bool:
    return remaining == 0


class Mine:
    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, None]:
        return observation, None


policies: list[aoi_gym.PolicyLike] = [rule, Mine(), model, agents.IndexPolicy(several)]
assert_type(solve(link, budget=0.5).average_age, float)
assert_type(solve(several, tolerance=1e-6), aoi_gym.JointSolution)
assert_type(solve(several).source_ages, tuple[float, ...])
assert_type(evaluate(model, link), aoi_gym.Evaluation)
assert_type(evaluate(solve(several).policy, several), aoi_gym.JointEvaluation)
assert_type(simulate(rule, link), aoi_gym.Simulation)
assert_type(simulate({"mine": Mine()}, several), dict[str, aoi_gym.JointSimulation])
blind = aoi_gym.BlindLink(link)
assert_type(solve(blind), aoi_gym.Solution)
assert_type(evaluate(Mine(), blind), aoi_gym.Evaluation)
assert_type(simulate(Mine(), blind, 10_000, seed=1), aoi_gym.ScoredSimulation)
assert_type(simulate(rule, link, scored=True), aoi_gym.ScoredSimulation)
arq = aoi_gym.models.HybridARQ([0.5, 0.25])
assert_type(solve(arq, budget=0.4), aoi_gym.ModelSolution)
assert_type(evaluate(solve(arq).policy, arq).mean("age"), float)
assert_type(simulate(lambda state: state.age > 3, arq), aoi_gym.ModelSimulation)
"""
# Reading these takes most of the time, and no checked type rests on them.
UNREAD = """
[mypy]
[mypy-torch.*,matplotlib.*,pandas.*,numba.*,scipy.*,rich.*,can.*,jax.*,PIL.*]
follow_imports = skip
follow_imports_for_stubs = True
"""
MISTAKES = [
    "solve(arq).average_age",
    "solve(several).average_age",
    "solve(link).source_ages",
    "solve(several, budget=0.5)",
    "evaluate(rule, several).peak_age",
    "evaluate('always_skip', link)",
    "simulate(rule, link).source_ages",
    "simulate(rule, link, sede=1)",
    "aoi_gym.slove",
]


@pytest.mark.slow
def test_a_right_script_passes_and_each_mistake_is_found(tmp_path):
    (tmp_path / "right.py").write_text(SCRIPT)
    (tmp_path / "wrong.py").write_text("\n".join(["from right import *", *MISTAKES]))
    (tmp_path / "mypy.ini").write_text(UNREAD)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--follow-imports=silent", "right.py", "wrong.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    errors = set(re.findall(r"^(\w+)\.py:(\d+): error", done.stdout, re.MULTILINE))
    assert errors == {("wrong", str(line)) for line in range(2, 2 + len(MISTAKES))}, done.stdout
