"""A link in words, and a blind one."""

from typing import Any

from aoi_gym import Evaluation, PolicyLike
from aoi_gym.link import LINK_KEYS, sender_keywords
from aoi_lab.presentation.wording.base import Parameter, Wording

FIGURES = (
    "average_age",
    "gap",
    "score",
    "peak_age",
    "delivery_rate",
    "preemption_rate",
    "wasted_share",
    "error_bound",
)
COST_FIGURES = ("average_cost", "airtime")
_AXES = {"p": "arrival probability p (a slot)", "loss": "loss probability", "price": "price"}


def figures(result: Evaluation) -> dict[str, Any]:
    return {name: getattr(result, name) for name in (*FIGURES, *COST_FIGURES)}


class OfLink(Wording):
    base_in_words = "the better of always skip and always switch"
    picture_title = "Policy maps"

    def columns(self) -> dict[str, Any]:
        """The distributions and a listed penalty are in full, as the options take them."""
        link = self.problem
        columns = {"p": link.p, "loss": link.loss, **sender_keywords(link)}
        for name, chances in (("gaps", link.gaps), ("sizes", link.sizes)):
            pairs = chances.items() if chances else []
            columns[name] = ",".join(f"{slots}:{chance!r}" for slots, chance in pairs)
        if isinstance(link.penalty, tuple):
            columns["penalty"] = ",".join(map(repr, link.penalty))
        return columns

    def parameters(self) -> list[Parameter]:
        link, words = self.problem, str(self.problem).split(" ")
        return [
            Parameter(
                axis_label=label,
                value=getattr(link, key),
                others=tuple(getattr(link, other) for other in LINK_KEYS if other != key),
                others_in_words=" ".join(word for word in words if not word.startswith(f"{key}=")),
            )
            for key, label in _AXES.items()
        ]

    def figures(
        self, policy: PolicyLike, known: Any = None, slots: int | None = None, **options: Any
    ) -> dict[str, Any]:
        found: Any = known or self.kind.evaluate(policy, **options)
        return figures(found) | {
            "optimal_age": found.optimal_age,
            "optimal_cost": found.optimal_cost,
        }

    def costs_age(self) -> bool:
        return self.problem.costs_age


class OfBlindLink(Wording):
    base_in_words, picture_title = OfLink.base_in_words, OfLink.picture_title
