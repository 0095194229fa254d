"""The joint optimum is a table over all the ages. This is one slice of it, for a person to read."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from aoi_gym.problems.sources.exact import JointSolution
from aoi_gym.support.arrays import Array

_MOST_RANGES = 2


def slice_in_words(solution: JointSolution) -> list[str]:
    link = solution.link
    names = link.names or [f"source {index}" for index in range(len(link))]
    usual = np.zeros((len(link), 4), np.float32)
    usual[:, 0] = [
        round(age) if math.isfinite(age) else cap
        for age, cap in zip(solution.source_ages, solution.caps, strict=True)
    ]
    lines = [
        "",
        "The rule depends on all the ages. With the others at their average age, it starts an",
        "arrival if that source's own age is:",
    ]
    for index, source in enumerate(link.sources):
        if index and (source, link.weights[index]) == (link.sources[0], link.weights[0]):
            lines.append(f"  at {names[index]}: likewise, as it is the same as {names[0]}")
            continue
        for size in dict.fromkeys((source.min_size, source.max_size)):
            lines.append(f"  for size {size} at {names[index]}")
            for situation, seen in _situations(solution, usual, index, names).items():
                lines.append(f"    {situation}: {_starting_ages(solution, seen, index, size)}")
    return lines


def _situations(
    solution: JointSolution, usual: Array, index: int, names: Sequence[str]
) -> dict[str, Array]:
    sources = solution.link.sources
    contested = usual.copy()
    contested[:, 3] = [source.min_size for source in sources]
    situations = {"on an idle link": usual, "if the others have their smallest size too": contested}
    other = (index + 1) % len(sources)
    if other != index and (size := sources[other].max_size) > 1:
        busy = usual.copy()
        busy[other, 1:3] = size // 2, size
        busy[other, 0] = max(busy[other, 0], sources[other].min_size + size)
        situations[f"if a size {size} of {names[other]} has {size // 2} left to send"] = busy
    return situations


def _starting_ages(solution: JointSolution, seen: Array, index: int, size: int) -> str:
    ages = np.arange(solution.link.sources[index].min_size, solution.caps[index] // 2 + 1)
    batch = np.repeat(seen[None], len(ages), axis=0)
    batch[:, index, 0], batch[:, index, 3] = ages, size
    starts = dict(zip(ages.tolist(), solution.policy.predict(batch)[0] == index + 1, strict=True))
    runs = [list(run) for does_start, run in groupby(starts, starts.__getitem__) if does_start]
    if not runs:
        return f"never, up to {ages[-1]}" if len(ages) else "never"
    if len(runs[0]) == len(ages):
        return "any"
    words = [
        f"{run[0]} or more" if run[-1] == ages[-1] else f"{run[0]} to {run[-1]}" for run in runs
    ]
    return ", ".join(words[:_MOST_RANGES]) + (", ..." if len(words) > _MOST_RANGES else "")
