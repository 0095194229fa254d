"""Objects that users pickle, and what each does next.

To add a release's fixture, run this file with that release on PYTHONPATH, and name the new zip.
It keeps whatever that release can pickle.
"""

import json
import pickle
import sys
import tempfile
import warnings
import zipfile

import gymnasium as gym
import numpy as np

import agents
import aoi_gym
from aoi_gym import Link, evaluate, simulate, solve

MIXED = Link(0.14, [5, 8])


def pair():
    return aoi_gym.MultiSourceLink([Link(0.5, 1), Link(0.4, 2)], [1, 2])


def battery():
    return aoi_gym.models.EnergyHarvesting(battery=2, harvest=0.8)


def shorter_wins(observations):
    return (observations[:, 1] == 0) | (observations[:, 3] <= observations[:, 1])


def played(env, slots=40):
    """Rewards, through a reset."""
    shape, rewards = env.action_space.shape, []
    for slot in range(slots):
        rewards.append(np.sum(env.step(np.full(shape, slot % 3 > 0, np.int64))[1]).item())
        if slot == slots // 2:
            env.reset(seed=7)
    return rewards


def under_way(env):
    env.reset(seed=1)
    played(env, 6)
    return env


def adaptive_decisions(sender, first, last):
    decisions, ends = [], None
    sender.restart()
    for slot in range(first, last):
        if slot == ends:
            sender.on_finish(slot)
        size = (2, 9, 12)[slot * slot % 7 % 3]
        if slot * 5 % 11 < 4:
            decisions.append(bool(sender.on_arrival(slot, size)))
            ends = slot + size if decisions[-1] else ends
    return decisions


def adaptive_sender():
    sender = agents.AdaptiveSender()
    adaptive_decisions(sender, 0, 2000)
    return sender


def exchange(ends, first=10, count=5):
    (sender, receiver), got = ends, []
    for now in range(first, first + count):
        sender.offer(bytes([now]) * 1500, now)
        for packet in sender.poll(now):
            update, reply = receiver.receive(packet, now + 0.01)
            sender.receive(reply, now + 0.02)
            got += [update.data[0]] if update else []
    return got


def net_ends():
    ends = aoi_gym.net.Sender(window=9000), aoi_gym.net.Receiver()
    exchange(ends, first=0)
    return ends


def trained(problem, algo, **settings):
    return agents.train(problem, algo, slots=600, seed=0, **settings)


def bare_policy():
    from stable_baselines3 import A2C

    model = A2C("MlpPolicy", aoi_gym.wrappers.for_learning(gym.make("AoIPreemptMixed-v0")), seed=0)
    return aoi_gym.wrappers.BarePolicy(model, MIXED)


def age_on_mixed(policy):
    return simulate(policy, MIXED, 300).average_age


def own_cost(agent):
    return simulate(agent, agent.link, 300).average_cost


def reloaded(agent):
    with tempfile.TemporaryDirectory() as folder:
        return agents.load(agent.save(folder, pictures=False))


def solution_figures(best):
    return [best.average_cost, simulate(best.policy, best.link, 300).average_cost]


def scores(found):
    return [found.average_cost, found.score]


def interval(run):
    return list(run.interval)


ENV_IDS = ("AoIPreempt-v0", "AoIPreemptHidden-v0", "AoIMultiSource-v0", "AoIModel-v0")
# By name: how it is made, and what it does next.
OBJECTS = {
    "link": (lambda: MIXED, lambda link: solve(link).average_age),
    "solution": (lambda: solve(MIXED), lambda best: evaluate(best.policy, MIXED).average_age),
    "evaluation": (
        lambda: evaluate(agents.AlwaysSkip(), MIXED),
        lambda found: [found.gap, found.quantile(0.9), found.departures[0].share],
    ),
    "simulation": (lambda: simulate(agents.AlwaysSkip(), MIXED, 9000), interval),
    "scored": (lambda: simulate(agents.AlwaysSkip(), MIXED, 9000, scored=True), scores),
    "frontier": (lambda: aoi_gym.frontier(MIXED, points=4), lambda found: found.cost_at(0.3)),
    "structured vi": (lambda: agents.StructuredVIAgent(MIXED), age_on_mixed),
    "as_policy": (lambda: aoi_gym.as_policy(shorter_wins), age_on_mixed),
    "bare policy": (bare_policy, age_on_mixed),
    "adaptive sender": (adaptive_sender, lambda sender: adaptive_decisions(sender, 0, 300)),
    "joint solution": (lambda: solve(pair()), solution_figures),
    "joint evaluation": (lambda: evaluate(agents.RandomSource(pair()), pair()), scores),
    "index policy": (lambda: agents.IndexPolicy(pair()), own_cost),
    "model solution": (lambda: solve(battery()), lambda best: [str(best.structure)]),
    "model rule": (lambda: solve(battery()).policy, own_cost),
    "model simulation": (lambda: simulate(lambda state: 1, battery(), 9000), interval),
    "metered env": (lambda: under_way(trained(MIXED, "a2c").model.get_env().env), played),
    "blind link": (lambda: aoi_gym.BlindLink(MIXED), str),
    "task result": (
        lambda: aoi_gym.suite.TASKS["mixed"].result(agents.ShortestRemaining()),
        lambda result: result.score,
    ),
    "trace": (
        lambda: aoi_gym.traces.Trace([0, 3, 4, 9], [2, 4, 1, 2]),
        lambda trace: aoi_gym.traces.replay(agents.AlwaysSwitch(), trace).average_age,
    ),
    "measurement": (
        lambda: aoi_gym.measure([0, 1, 2], [0.5, 1.25, 2.5]),
        lambda found: found.average_age_seconds,
    ),
    "net ends": (net_ends, exchange),
    "tabular": (lambda: agents.train(MIXED, "tabular", steps=600, seed=0), age_on_mixed),
    "a2c": (lambda: agents.train(MIXED, "a2c", steps=600, seed=0), age_on_mixed),
    "adaptive": (lambda: trained(MIXED, "adaptive"), own_cost),
    "afterstate sources": (lambda: trained(pair(), "afterstate"), own_cost),
    "counting model": (lambda: reloaded(trained(battery(), "counting")), own_cost),
    "dqn model": (lambda: reloaded(trained(battery(), "dqn")), own_cost),
    "blind env": (lambda: under_way(gym.make("AoIBlind-v0")), played),
    "blind envs": (lambda: under_way(gym.make_vec("AoIBlind-v0", 2)), played),
    "new path env": (
        lambda: gym.make("AoIPath-v0"),
        lambda env: env.reset(seed=0)[0].tolist(),
    ),
    "wrapped env": (
        lambda: under_way(aoi_gym.wrappers.for_learning(gym.make("AoIPreemptMixed-v0"))),
        played,
    ),
    "rendering env": (
        lambda: under_way(gym.make("AoIPreemptMixed-v0", render_mode="ansi")),
        lambda env: [*played(env), env.render()],
    ),
    **{name: (lambda name=name: under_way(gym.make(name)), played) for name in ENV_IDS},
    **{
        f"{name} x2": (lambda name=name: under_way(gym.make_vec(name, 2)), played)
        for name in ENV_IDS
    },
}


def write_fixture(path):
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive:
        for name, (make, goes_on) in OBJECTS.items():
            try:
                stored = pickle.dumps(make())
                expected = json.dumps(goes_on(pickle.loads(stored)))
            except Exception as error:
                print(f"left out: {name} ({error!r:.150})")
            else:
                archive.writestr(f"{name}.pickle", stored)
                archive.writestr(f"{name}.json", expected)


if __name__ == "__main__":
    from support import released_pickles  # so that the pickles name this module

    warnings.simplefilter("ignore")
    released_pickles.write_fixture(sys.argv[1])
