"""The best rules of an episode, and what a discount costs in the long run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.envs.rendering import style
from aoi_gym.plots.action_maps import action_map
from aoi_gym.problems import kind_of
from aoi_gym.problems.episodes import results
from aoi_gym.problems.episodes.criterion import Criterion

DISCOUNTS = (0.5, 0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def episode_rules(
    solution: results.EpisodeSolution, *fields: str, axes: Any = None, **where: Any
) -> Any:
    """The best rule of the first slot, beside two from near the end if it changes there.

    Args:
        solution: What `solve` returned for `slots` or a `discount`.
        fields, where: As `x`, `y` and `at` of `action_map`.
        axes: One for each of `solution.telling_rules()`; by default new ones.

    Returns:
        The axes.
    """
    rules = solution.telling_rules()
    axes = style.shown_axes(*rules_layout(solution)) if axes is None else axes
    first = action_map(rules[0], *fields, ax=np.ravel(axes)[0], **where)
    shown = [name for name in (first.get_xlabel().strip(), first.get_ylabel().strip()) if name]
    for rule, ax in zip(rules, np.ravel(axes), strict=True):
        if ax is not first:
            action_map(rule, *shown, ax=ax, **where)
        if rule.slots_left is not None:
            ax.set_xlabel(f"{ax.get_xlabel()}, with {rule.slots_left:,} slots left")
    first.figure.suptitle(f"The best rule {Criterion(solution.slots, solution.discount)}")
    return axes


def rules_layout(solution: results.EpisodeSolution) -> tuple[int, int, tuple[float, float]]:
    count = len(solution.telling_rules())
    return 1, count, (2.2 + 4.2 * count, 4.2)


def discount_scores(
    link: Any, discounts: Sequence[float] = DISCOUNTS, ax: Axes | None = None
) -> Axes:
    """What a discount costs: the long-run score of the best discounted rule, against the discount.

    Args:
        link: A `Link` or a `Model`.
        discounts: Each is solved.
        ax: Where to draw; by default on new axes.

    Returns:
        The axes. A triangle on the lower edge marks a score below -1.

    Raises:
        ValueError: The problem's base is optimal or infinite, so that it has no scores.
    """
    kind, scores = kind_of(link), []
    for discount in discounts:
        best = results.solve(results.Yardstick(link, Criterion.checked(None, discount)))
        if (score := kind.evaluate(best.policy).score) is None:
            raise ValueError(f"the base of {link} is optimal or infinite, so it has no scores")
        scores.append(score)
    ax = style.styled(ax, "discount", "long-run score of the best discounted rule")
    horizons, is_low = 1 / (1 - np.array(discounts)), np.array(scores) < -1
    ax.plot(horizons, np.ma.masked_where(is_low, scores), "o-", color=style.BLUE)
    ax.plot(horizons[is_low], -np.ones(is_low.sum()), "v", color=style.BLUE)
    ax.set_xscale("log")
    ax.set_xticks(horizons, [f"{discount:g}" for discount in discounts], rotation=45)
    ax.minorticks_off()
    return ax
