"""The two pictures in a run's folder."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents.curve import CurvePoint
from aoi_gym import AccuracyWarning, Link, Policy, lower_bound, plots
from aoi_gym.plots.policies import comparison_layout
from aoi_gym.plots.schedules import schedule_axes
from aoi_gym.rendering.style import new_axes
from aoi_gym.sources.caps import is_within_reach
from aoi_gym.sources.link import AnyLink
from aoi_gym.sources.relaxation import IndexPolicy
from aoi_gym.sources.simulation import simulate


def curve_picture(curve: Sequence[CurvePoint], link: AnyLink, name: str) -> Any:
    steps, slots, costs, gaps, regrets = np.array(
        [(p.steps, p.slots, p.average_cost, p.gap, p.regret) for p in curve], float
    ).T
    if isinstance(link, Link) and np.isnan(slots).any():  # begun before slots were stored
        return plots.learning_curve(steps, costs, link, name, new_axes())
    if isinstance(link, Link) or is_within_reach(link):
        return plots.gap_and_regret(slots, gaps, regrets, name, new_axes(2, 1, (6.4, 5.2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # of its interval, which is not shown
        index: Any = simulate(IndexPolicy(link), link)
    levels = {"index policy": index.average_cost, "lower bound": lower_bound(link)}
    return plots.cost_beside(slots, costs, levels, name, new_axes())


def policy_picture(policy: Policy, link: AnyLink, name: str) -> Any:
    if isinstance(link, Link):
        return plots.policy_comparison(policy, link, name, new_axes(*comparison_layout(link)))
    return plots.schedule(policy, link, axes=schedule_axes())
