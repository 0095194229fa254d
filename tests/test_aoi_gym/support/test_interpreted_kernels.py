"""With NUMBA_DISABLE_JIT=1 a debugger can step through the kernels, and they give the same."""

import json

import pytest
from support import run_python

RESULTS = """
import json, warnings
import gymnasium as gym, numpy as np
import agents, aoi_gym
from aoi_gym import Link, MultiSourceLink, evaluate, simulate, solve, traces

warnings.simplefilter("ignore", aoi_gym.AccuracyWarning)  # the runs are short
results = {}
for link in (
    Link(0.07, 10),
    Link(0.5, [2, 3], loss=0.1, buffer=True),
    Link(gaps=[1, 4], sizes=[2, 5], hidden=True, price=1, penalty="power:2"),
    Link(gaps=[2, 3], sizes=3, buffer=True, penalty="deadline:6"),
):
    best = solve(link)
    scored = evaluate(agents.Timeout(2), link)
    envs = gym.make_vec("AoIPreempt-v0", 3, link=link)
    envs.reset(seed=0)
    results[str(link)] = [
        best.average_cost,
        *best.policy.rows()[:, 3].clip(max=20).tolist(),
        scored.average_cost,
        scored.quantile(0.9),
        scored.departures[0].excess,
        simulate(best.policy, link, 2000).average_cost,
        sum(envs.step(np.array([0, 1, slot % 2]))[1].sum() for slot in range(50)),
        aoi_gym.to_mdp(link, 12).transitions[1][:9].sum(axis=0) @ np.arange(
            len(aoi_gym.to_mdp(link, 12).costs)
        ),
    ]
results["paper"] = [solve(Link(0.5, 3), "structured_vi").average_cost]

several = MultiSourceLink([Link(0.9, 1), Link(1, [1, 2], loss=0.1)])
index = agents.IndexPolicy(several)
results["several"] = [
    solve(several, tolerance=1e-4).average_cost,
    evaluate(index, several, tolerance=1e-4).average_cost,
    simulate(index, several, 500).average_cost,
]

trace = traces.read_capture(traces.EXAMPLE, stop="1s").to_trace("20ms", "500kbit/s", true_time=True)
results["trace"] = [run.average_age for run in traces.analyse(trace).replays.values()]
print(json.dumps(results))
"""


@pytest.mark.slow
def test_interpreted_kernels_give_the_compiled_results(capsys):
    exec(RESULTS, {})
    compiled = json.loads(capsys.readouterr().out)
    interpreted = json.loads(run_python("-c", RESULTS, NUMBA_DISABLE_JIT="1"))
    for name, figures in compiled.items():
        assert interpreted[name] == pytest.approx(figures, rel=1e-9), name
