"""`auto` beside the fixed senders behind policers, new routes and poor ways back."""

import statistics
import sys
from pathlib import Path

from video_call import require_traces, video

from aoi_gym.paths.traffic import Traffic

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.rough_path import RoughPath, best_fixed_age, play, random_path, synthetic_video

# The factor on the video's sizes, and the path.
ROWS = {
    "policed to 1 Mbit/s": (8, RoughPath(100e6, policer=(1e6, 15_000))),
    "policed to 400 kbit/s": (1, RoughPath(100e6, policer=(400e3, 5000))),
    "replies in batches": (1, RoughPath(2e6, delay=0.002, batch=0.1)),
    "replies with jitter": (1, RoughPath(2e6, jitter=0.05)),
    "9.6 kbit/s back": (1, RoughPath(2e6, rate_back=9600)),
    "30% loss each way": (1, RoughPath(2e6, loss=0.3)),
}
MIXTURES = 150


def main_rows() -> None:
    print("| path | best fixed | auto | ratio | dropped |")
    for name, (factor, path) in ROWS.items():
        traffic = Traffic.of(video(factor, "40s"))[:2]
        best, auto = best_fixed_age(traffic, path), play(traffic, path)
        ages = f"{1000 * best:.1f} | {1000 * auto.curve.average:.1f}"
        print(f"| {name} | {ages} | {auto.curve.average / best:.2f} | {auto.dropped:.1%} |")


def new_route() -> None:
    poses = ([number / 50 for number in range(1500)], [100] * 1500)
    changed = play(poses, RoughPath(10e6, later_delay=(10, 0.15))).age_between(20, 29)
    fresh = play(poses, RoughPath(10e6, delay=0.15)).age_between(20, 29)
    print(f"10 s after the delay rises: {1000 * changed:.1f} ms; a new sender: {1000 * fresh:.1f}.")


def mixtures() -> None:
    ratios = []
    for seed in range(MIXTURES):
        traffic, path = synthetic_video(30, (0.3, 1, 4)[seed % 3], seed), random_path(seed)
        ratios.append(play(traffic, path).curve.average / best_fixed_age(traffic, path))
    high = ", ".join(
        f"{ratio:.2f} (seed {seed})" for seed, ratio in enumerate(ratios) if ratio > 1.3
    )
    print(f"{MIXTURES} mixtures: {statistics.geometric_mean(ratios):.2f}. Above 1.3: {high}.")


if __name__ == "__main__":
    require_traces()
    main_rows()
    new_route()
    mixtures()
