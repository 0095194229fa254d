"""What the commands and studies tell of any kind of problem."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from aoi_gym import LimitError, PolicyLike
from aoi_gym.policies.base import HasMemory
from aoi_gym.problems.base import SIMULATED_SLOTS, View, average_age_of, simulate_one


class Parameter(NamedTuple):
    """A number of a problem, against which a study can draw. Equal `others` make one curve."""

    axis_label: str
    value: float | None
    others: Hashable
    others_in_words: str


class Wording(View):
    """
    Attributes:
        base_in_words: The policy at which a score is 0.
        picture_title: What the picture of a policy shows.
    """

    base_in_words = "the best of its usual rules"
    picture_title = "Policies"

    def costs_age(self) -> bool:
        """Whether the cost of a slot is just the age."""
        return False

    def heading(self) -> str:
        return f"Problem: {self.problem}"

    def columns(self) -> dict[str, Any]:
        """Its values for the columns of a study's tables that describe a problem.

        Under "with" it may have settings, whose names a user has chosen.
        """
        return {}

    def parameters(self) -> list[Parameter]:
        return []

    def slots_to_simulate(self, *policies: PolicyLike) -> int:
        return SIMULATED_SLOTS

    def details(self, result: Any) -> dict[str, Any]:
        """What else to report of a solution, an evaluation or a simulation, as plain data."""
        return {}

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        """By heading."""
        return {}

    def rule_of(self, solution: Any) -> tuple[list[str], dict[str, Any]]:
        """The optimal rule, as lines of words and as plain data."""
        return [], {}

    def departures(self, policy: PolicyLike, top: int, **options: Any) -> list[dict[str, Any]]:
        """Where it loses most: each `state` by field, its `action`, the `best` and a `share`."""
        return []

    def figures(
        self, policy: PolicyLike, known: Any = None, slots: int | None = None, **options: Any
    ) -> dict[str, Any]:
        """Exact if that is within reach, and else simulated for `slots`, with no gap or score.

        `known` is the policy's evaluation, if that is at hand. `options` are `evaluate`'s.
        """
        exact, simulated = ("gap", "score", "optimal_cost"), ("interval", "why_simulated")
        figures: dict[str, Any] = dict.fromkeys((*exact, *simulated))
        try:
            found = known or self.kind.evaluate(policy, **options)
            figures |= {name: getattr(found, name) for name in exact}
        except (LimitError, HasMemory) as error:
            found = simulate_one(self.kind, policy, slots or self.slots_to_simulate(policy))
            figures |= {"interval": found.interval, "why_simulated": str(error)}
        costs = {"average_cost": found.average_cost, "average_age": average_age_of(found)}
        return costs | self.details(found) | figures
