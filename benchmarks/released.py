"""This checkout beside the released one: each in its own process, timed in turns.

Words after the command choose the cases whose names have one of them.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RELEASED = "49eabde"
LEAST_RATIO = 0.9  # nothing may be slower by over a tenth
ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 41
MODELS = (
    *("EnergyHarvesting", "GilbertElliott", "HybridARQ", "IncorrectInformation"),
    *("MultiPacket", "SinglePacketQueues", "UpdateOrWait"),
)
WORKER = (
    f"MODELS = {MODELS}"
    + """
import os, sys, time, timeit
import gymnasium as gym, numpy as np, aoi_gym
from stable_baselines3 import PPO
from agents import MaxAgeFirst
from aoi_gym import Link, MultiSourceLink, evaluate, models, simulate, solve
from aoi_gym.policies.fixed import AlwaysSkip
paper, mixed, large = Link(0.07, 10), Link(0.14, [5, 8]), Link(0.01, range(4, 257, 4))
pair, priced = MultiSourceLink([mixed, mixed]), Link(0.14, [5, 8], price=3)
env, envs = gym.make("AoIPreemptMixed-v0"), gym.make_vec("AoIPreemptMixed-v0", 1024)
env.reset(seed=0), envs.reset(seed=0)
actions = np.random.default_rng(0).integers(2, size=1024)
model = PPO("MlpPolicy", env, seed=0, device="cpu")
model.policy.action_net.bias.data[1] = 9  # so that it delivers
shipped = {name: getattr(models, name)() for name in MODELS}
batches = {name: gym.make_vec("AoIModel-v0", 1024, model=shipped[name]) for name in MODELS}
one = gym.make("AoIModel-v0")
few = gym.make_vec("AoIModel-v0", 4)
for each in (one, few, *batches.values()):
    each.reset(seed=0)
rng, older = np.random.default_rng(0), lambda state: state[0] > 3
def play(name):
    for row in rng.integers(2, size=(100, 1024)):
        batches[name].step(row)
class Opaque(models.EnergyHarvesting):  # nothing can be known of code that imports
    def cost(self, state, action):
        import math
        return state.age
opaque = gym.make_vec("AoIModel-v0", 1024, model=Opaque())
opaque.reset(seed=0)
if hasattr(os, "sched_setaffinity"):  # on one core, the machine's drift meets both alike
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for line in sys.stdin:
    count, code = line.split(" ", 1)
    took = timeit.timeit(code, timer=time.thread_time, number=int(count), globals=globals())
    print(took / int(count), flush=True)
"""
)
CASES = {  # repeats and code
    "solve, p=0.07": (50, "solve(paper)"),
    "solve, mixed": (30, "solve(mixed)"),
    "solve, 64 sizes": (1, "solve(large)"),
    "solve with a price": (10, "solve(priced)"),
    "solve with a budget": (1, "solve(mixed, budget=0.3)"),
    "solve two sources": (1, "solve(pair)"),
    "evaluate a network": (1, "evaluate(model, mixed)"),
    "evaluate always skip": (3, "evaluate(AlwaysSkip(), mixed)"),
    "step": (5000, "env.step(1)[3] and env.reset()"),
    "make_vec step": (1001, "envs.step(actions)"),
    "simulate": (1, "simulate(AlwaysSkip(), mixed, 10**7)"),
    "simulate two sources": (1, "simulate(MaxAgeFirst(pair), pair, 10**6)"),
}
CASES |= {
    "step a model": (2000, "one.step(1)[3] and one.reset()"),
    "step 4 of a model": (300, "few.step(actions[:4])"),
    "step 1,024, plainly": (5, "opaque.step(actions)"),
    "solve, plainly": (1, "solve(Opaque(battery=12))"),
    "simulate, plainly": (1, "simulate(older, Opaque(), 30_000)"),
    "evaluate on a model": (1, "evaluate(older, shipped['EnergyHarvesting']).score"),
}
for name in MODELS:
    CASES[f"solve {name}"] = (1, f"solve(shipped['{name}'])")
    CASES[f"100 steps of {name}"] = (1, f"play('{name}')")
    policy = "shipped['SinglePacketQueues'].max_age_first" if "Queues" in name else "older"
    policy = "lambda state: 0" if name == "MultiPacket" else policy
    CASES[f"simulate {name}"] = (1, f"simulate({policy}, shipped['{name}'])")
TARGETS = {f"{what} {name}": 10 for what in ("100 steps of", "simulate") for name in MODELS}
TARGETS["solve SinglePacketQueues"] = 4
SECONDS_A_CASE, FEWEST_ROUNDS = 8, 4


def start(source: Path, cache: Path) -> subprocess.Popen[str]:
    variables = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
    variables["OMP_NUM_THREADS"] = "1"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=source, env=variables, **pipes)


def seconds(worker: subprocess.Popen[str], repeats: int, code: str) -> float:
    print(repeats, code, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def report(name: str, pairs: list[list[float]]) -> None:
    old, new = map(statistics.median, zip(*pairs, strict=True))
    ratio = statistics.median(before / now for before, now in pairs)
    target = TARGETS.get(name, LEAST_RATIO)
    verdict = "met" if ratio >= target else "MISSED"
    print(
        f"{name:34}{old:11.4g} s {new:11.4g} s {ratio:6.2f}x   target {target}x {verdict}",
        flush=True,
    )


def main(scratch: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
    workers = [start(scratch, scratch / "old"), start(ROOT, scratch / "new")]
    print(f"{'':34}{RELEASED:>13}{'now':>14}")
    for name, code in (("solve", "solve(paper)"), ("evaluate", "evaluate(model, mixed)")):
        for worker in workers:  # both at once
            print(1, code, file=worker.stdin, flush=True)
        report(f"first {name}, compiling", [[float(w.stdout.readline()) for w in workers]])
    for name, (repeats, code) in CASES.items():
        if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
            continue
        pairs, began = [], time.monotonic()
        while len(pairs) < FEWEST_ROUNDS or (
            len(pairs) < ROUNDS and time.monotonic() - began < SECONDS_A_CASE
        ):
            pairs.append([seconds(worker, repeats, code) for worker in workers])
        report(name, pairs[1:])
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
