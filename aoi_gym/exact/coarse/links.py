"""The optimum of a link that is too large, from a copy with longer slots and fewer sizes."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from aoi_gym.exact.methods import solve
from aoi_gym.exact.solution import Solution
from aoi_gym.link import Distribution, Link, link_over
from aoi_gym.policies.layout import Layout
from aoi_gym.support.errors import ConvergenceError, LimitError

_RARE = 0.003  # the share of updates, the longest, that a coarse table leaves to the fallback
_GAP_CLASSES = 16


def work_of(link: Link) -> float:
    """Roughly the steps that solving it takes."""
    short_gaps = sum(gap < link.max_size for gap in link.gaps or ())
    work = Layout.of(link).row_count * (short_gaps / 4 + (len(link.sizes) if link.buffer else 1))
    ages = 8 * (link.mean_gap + link.sizes.mean) + 2 * link.max_size + max(link.gaps or [1])
    return work * ages


def coarse_solutions(
    link: Link, classes: int, suits: Callable[[Link], bool]
) -> Iterator[tuple[Solution, int]]:
    """In ever longer slots, each with their length in the link's own."""
    step, longest = 1, max(link.max_size, *(link.gaps or [link.mean_gap]))
    while step <= 2 * longest:
        if suits(coarse := _coarser(link, step, classes)):
            with suppress(LimitError, ConvergenceError):
                yield solve(coarse), step
        step = max(step + 1, round(1.2 * step))
    raise LimitError(f"no coarser copy of {link} can be solved; use a lower price or deadline")


def _coarser(link: Link, step: int, classes: int) -> Link:
    changed: dict[str, object] = {"sizes": _merged(link.sizes, step, classes, _RARE)}
    if link.gaps is None:
        changed["p"] = min(step / link.mean_gap, 1.0)
    else:
        changed["gaps"] = _merged(link.gaps, step, _GAP_CLASSES, 0.0)
    return link_over(link.to_dict(), changed | _rescaled_goal(link, step))


def _rescaled_goal(link: Link, step: int) -> dict[str, object]:
    """A penalty and price of ages in steps, which ranks policies as the link's own does."""
    if isinstance(link.penalty, tuple):
        return {"penalty": (*link.penalty[step - 1 :: step], link.penalty[-1])}
    name, _, text = link.penalty.partition(":")
    if name in ("age", "power"):
        return {"price": link.price / step ** float(text or 1)}
    if name == "log":
        return {}
    return {
        "penalty": f"{name}:{min(float(text) * step, 100) if name == 'exp' else float(text) / step}"
    }


def _merged(slots: Distribution, step: int, classes: int, rare: float) -> dict[int, float]:
    """In steps, and in at most so many classes, which are narrower where values are common."""
    values, chances = slots.support / step, slots.probabilities
    common = np.cumsum(chances) - chances < 1 - rare
    values, chances = values[common], chances[common] / chances[common].sum()
    if len(np.unique(np.round(values))) <= classes:
        group = np.unique(np.round(values), return_inverse=True)[1]
    else:
        spread = np.log(values / values[0]) / math.log(values[-1] / values[0])
        position = (np.cumsum(chances) - chances / 2 + spread) / 2
        group = np.unique(
            np.minimum(position * classes, classes - 1).astype(int), return_inverse=True
        )[1]
    weights = np.bincount(group, chances)
    merged: dict[int, float] = {}
    for mean, weight in zip(np.bincount(group, chances * values) / weights, weights, strict=True):
        nearest = max(round(mean), 1)
        merged[nearest] = min(merged.get(nearest, 0.0) + float(weight), 1.0)
    return merged
