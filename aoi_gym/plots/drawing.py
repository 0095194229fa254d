"""How each kind of problem is drawn. Each picture is on a figure that pyplot does not hold."""

import textwrap
import warnings
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.envs.rendering.style import label, narrow_axes, new_axes
from aoi_gym.plots.action_maps import action_map
from aoi_gym.plots.curves import learning_curve
from aoi_gym.plots.episodes import episode_rules, rules_layout
from aoi_gym.plots.fleets import turns
from aoi_gym.plots.learning import cost_beside, gap_and_regret, score_and_regret
from aoi_gym.plots.policies import add_map_legend, comparison_layout, policy_comparison, policy_map
from aoi_gym.plots.schedules import schedule, schedule_axes
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems import kind_of
from aoi_gym.problems.base import Kind, Optimised, View, simulate_one
from aoi_gym.problems.blind.asking import as_seeing
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning

Drawn = Axes | Array  # one pair of axes, or several


class Drawing(View):
    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        raise TypeError(f"there is no picture of a policy for {self.kind.name}")

    def optimum_picture(self, solution: Optimised, view: str | None = None) -> Drawn:
        """`view` is the user's choice of what to show, for a kind that has one."""
        return self.policy_picture(solution.policy, "the optimum")

    def best_rule_picture(self) -> tuple[str, Drawn]:
        """A caption, and small axes."""
        best = self.kind.solve().policy
        return f"The optimal policy on {self.problem}", self.policy_picture(best, "optimal")

    def reference_costs(self) -> dict[str, float]:
        """What to draw beside a run's costs, where there is no optimum."""
        rules = {name: self.kind.baseline(name) for name in self.kind.usual_rules}
        return {name: simulate_one(self.kind, rule).average_cost for name, rule in rules.items()}

    def curve_picture(self, curve: Any, name: str) -> Drawn:
        """`curve` has rows of (steps, slots, cost, gap, regret, score)."""
        _, slots, costs, gaps, regrets, scores = np.array(curve, float).T
        if not np.isnan(scores[-1]) and slots[-1] > 0:
            return score_and_regret(slots, scores, regrets, name, new_axes(2, 1, (7.2, 5.2)))
        if self.kind.is_solvable():
            return gap_and_regret(slots, gaps, regrets, name, new_axes(2, 1, (6.4, 5.2)))
        return cost_beside(slots, costs, self.reference_costs(), name, new_axes())


class _OfLink(Drawing):
    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        axes = new_axes(*comparison_layout(self.problem))
        return policy_comparison(policy, self.problem, name, axes)

    def best_rule_picture(self) -> tuple[str, Drawn]:
        ax = policy_map(self.kind.rule("optimal"), self.problem, ax=narrow_axes())
        add_map_legend(ax)
        return f"The optimal policy on {self.problem}", ax

    def curve_picture(self, curve: Any, name: str) -> Drawn:
        steps, slots, costs = np.array(curve, float).T[:3]
        if np.isnan(slots).any():  # the run was begun before slots were stored
            return learning_curve(steps, costs, self.problem, name, new_axes())
        return super().curve_picture(curve, name)


class _OfSources(Drawing):
    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        return schedule(policy, self.problem, axes=schedule_axes())

    def best_rule_picture(self) -> tuple[str, Drawn]:
        axes = self.policy_picture(self.kind.baseline("index"), "index")
        return f"The index policy on {self.problem}", axes

    def reference_costs(self) -> dict[str, float]:
        kind = self.kind
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # of its interval, which is not shown
            index = simulate_one(kind, kind.baseline("index"), 5 * kind.simulated_slots)
        return {"index policy": index.average_cost, "lower bound": cast(float, kind.lower_bound())}


class _OfModel(Drawing):
    def optimum_picture(self, solution: Any, view: str | None = None) -> Drawn:
        axes, at = _read_map(view)
        return action_map(solution, *axes, at=at, ax=new_axes())

    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        best, axes = cast(Any, self.kind.solve()), new_axes(1, 2, (10.4, 4.4))
        for ax, drawn, title in zip(axes, (policy, None), (name, "the optimum"), strict=True):
            action_map(best, policy=drawn, ax=ax).set_title(
                label(title), loc="right", weight="bold"
            )
        axes[0].figure.suptitle(label(textwrap.shorten(str(self.problem), 110)))
        return axes

    def best_rule_picture(self) -> tuple[str, Drawn]:
        return f"The optimal policy on {self.problem}", self.optimum_picture(self.kind.solve())


class _OfBlindLink(Drawing):
    def __init__(self, kind: Kind[Any]) -> None:
        super().__init__(kind)
        self._seeing = _OfLink(kind_of(self.problem.link))

    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        return self._seeing.policy_picture(as_seeing(policy, self.problem, True), name)

    def optimum_picture(self, solution: Optimised, view: str | None = None) -> Drawn:
        return self._seeing.optimum_picture(solution)

    def best_rule_picture(self) -> tuple[str, Drawn]:
        return self._seeing.best_rule_picture()


class _OfFleet(_OfSources):
    def policy_picture(self, policy: PolicyLike, name: str) -> Drawn:
        return turns(policy, self.problem, name, new_axes())


def _read_map(view: str | None) -> tuple[list[str], dict[str, int]]:
    """`view` is such as "age,energy" or "age,elapsed,received=2"."""
    parts = [part.strip().partition("=") for part in view.split(",")] if view else []
    axes = [name for name, equals, _ in parts if not equals]
    fixed = {name: value for name, equals, value in parts if equals}
    if len(axes) > 2 or not all(value.lstrip("-").isdecimal() for value in fixed.values()):
        raise ValueError(f"cannot read the map {view!r}; write age,energy or age,energy,mode=1")
    return axes, {name: int(value) for name, value in fixed.items()}


def episode_picture(solution: Any, view: str | None) -> Drawn:
    fields, at = _read_map(view)
    return episode_rules(solution, *fields, at=at, axes=new_axes(*rules_layout(solution)))


def drawing_of(kind: Kind[Any]) -> Drawing:
    views = {None: _OfLink, "sources": _OfSources, "model": _OfModel, "blind": _OfBlindLink}
    return (views | {"members": _OfFleet}).get(kind.key, Drawing)(kind)
