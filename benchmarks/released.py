"""This checkout beside the released one: each in its own process, timed in turns."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASED = "49eabde"
LEAST_RATIO = 0.9  # nothing may be slower by over a tenth
ROOT = Path(__file__).resolve().parents[1]
ROUNDS = 41
WORKER = """
import os, sys, time, timeit
import gymnasium as gym, numpy as np, aoi_gym
from stable_baselines3 import PPO
from agents import MaxAgeFirst
from aoi_gym import Link, MultiSourceLink, evaluate, simulate, solve
from aoi_gym.policies.fixed import AlwaysSkip
paper, mixed, large = Link(0.07, 10), Link(0.14, [5, 8]), Link(0.01, range(4, 257, 4))
pair, priced = MultiSourceLink([mixed, mixed]), Link(0.14, [5, 8], price=3)
env, envs = gym.make("AoIPreemptMixed-v0"), gym.make_vec("AoIPreemptMixed-v0", 1024)
env.reset(seed=0), envs.reset(seed=0)
actions = np.random.default_rng(0).integers(2, size=1024)
model = PPO("MlpPolicy", env, seed=0, device="cpu")
model.policy.action_net.bias.data[1] = 9  # so that it delivers
if hasattr(os, "sched_setaffinity"):  # on one core, the machine's drift meets both alike
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for line in sys.stdin:
    count, code = line.split(" ", 1)
    took = timeit.timeit(code, timer=time.thread_time, number=int(count), globals=globals())
    print(took / int(count), flush=True)
"""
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
SLOW_CASES = ("solve, 64 sizes", "solve two sources")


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
    verdict = "met" if ratio >= LEAST_RATIO else "MISSED"
    print(
        f"{name:28}{old:11.4g} s {new:11.4g} s {ratio:6.2f}x   target {LEAST_RATIO}x {verdict}",
        flush=True,
    )


def main(scratch: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
    workers = [start(scratch, scratch / "old"), start(ROOT, scratch / "new")]
    print(f"{'':28}{RELEASED:>13}{'now':>14}")
    for name, code in (("solve", "solve(paper)"), ("evaluate", "evaluate(model, mixed)")):
        for worker in workers:  # both at once
            print(1, code, file=worker.stdin, flush=True)
        report(f"first {name}, compiling", [[float(w.stdout.readline()) for w in workers]])
    for name, (repeats, code) in CASES.items():
        pairs = [
            [seconds(w, repeats, code) for w in workers]
            for _ in range(8 if name in SLOW_CASES else ROUNDS)
        ]
        report(name, pairs[1:])
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
