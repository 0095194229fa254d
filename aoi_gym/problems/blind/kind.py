"""The interface to a `BlindLink`. The link's own tools do the work."""

from collections.abc import Mapping
from typing import Any

from aoi_gym.link import stored_link
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import InOrder, PolicyLike
from aoi_gym.problems.base import Kind, Optimised, Runs, Scored
from aoi_gym.problems.blind.asking import RULES, as_seeing, blind_asker
from aoi_gym.problems.blind.link import BlindLink
from aoi_gym.problems.one_source import OneSource
from aoi_gym.problems.scoring import simulate_scored
from aoi_gym.simulation.scored import Losses
from aoi_gym.simulation.statistics import Settings


class Blind(Kind[BlindLink]):
    name = "a blind link"
    problem_type = BlindLink
    key = "blind"
    env_id = "AoIBlind-v0"
    evaluate_options = ()
    rule_names = usual_rules = tuple(RULES)

    def __init__(self, problem: BlindLink) -> None:
        super().__init__(problem)
        self._seeing = OneSource(problem.link)

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> BlindLink:
        return BlindLink(stored_link(data["blind"]))

    def baseline(self, name: str) -> PolicyLike:
        return RULES[name]

    def solve(self, **options: Any) -> Optimised:
        """The link's own solution. Its rule needs the whole state."""
        return self._seeing.solve(**options)

    def base_cost(self) -> float:
        return self._seeing.base_cost()

    def evaluate(self, policy: PolicyLike, deterministic: bool = True) -> Scored:  # type: ignore[override]
        return self._seeing.evaluate(as_seeing(policy, self.problem, deterministic))

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> Runs:
        return simulate_scored(self, policies, Settings(**options))

    def losses(self) -> Losses:
        return self._seeing.losses()

    def scored_env(self, count: int) -> Any:
        return self._seeing.scored_env(count)

    def asker(self, policy: PolicyLike, deterministic: bool, in_order: InOrder) -> Asker:
        return blind_asker(policy, self.problem, deterministic)
