"""A `Fleet` in words."""

from collections.abc import Mapping
from typing import Any

from aoi_gym import FleetSolution, PolicyLike
from aoi_gym.problems import kind_of
from aoi_gym.problems.fleet.asking import fleet_asker
from aoi_gym.problems.fleet.simulation import is_ranked
from aoi_gym.support.scores import gap_of
from aoi_lab.presentation.wording import wording_of
from aoi_lab.presentation.wording.base import Parameter, Wording

_MEMBER_SLOTS, _FEWEST_SLOTS, _MOST_SLOTS = 5_000_000, 20_000, 500_000


class OfFleet(Wording):
    base_in_words = "the best of round robin, random and greatest cost first"
    picture_title = "Who acts when"

    def heading(self) -> str:
        return f"Fleet: {self.problem}"

    def columns(self) -> dict[str, Any]:
        (model, _), *others = self.problem.groups()[0]
        of_members = {} if others else wording_of(kind_of(model)).columns()
        return of_members | {"count": len(self.problem), "channels": self.problem.channels}

    def parameters(self) -> list[Parameter]:
        count, channels = len(self.problem), self.problem.channels
        groups = tuple(self.problem.groups()[0])
        who = " and ".join(str(model) for model, _ in groups)
        on_channels = f"{who} on {channels} channel{'s' * (channels > 1)}"
        return [
            Parameter("members", count, (groups, channels), on_channels),
            Parameter("channels", channels, (groups, count), f"{count} of {who}"),
        ]

    def slots_to_simulate(self, *policies: PolicyLike) -> int:
        fleet = self.problem
        if all(is_ranked(fleet_asker(policy, fleet), fleet) for policy in policies):
            return min(max(_MEMBER_SLOTS // len(fleet), _FEWEST_SLOTS), _MOST_SLOTS)
        return _FEWEST_SLOTS

    def details(self, result: Any) -> dict[str, Any]:
        bound = self.kind.lower_bound()
        assert bound is not None
        details = {"usage": result.usage, "above_bound": gap_of(result.average_cost - bound, bound)}
        if isinstance(result, FleetSolution):
            details |= {"member_costs": result.member_costs, "caps": result.caps}
        return details

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        return {
            "gap to the lower bound": f"{details['above_bound']:.2%}",
            "channels in use": f"{details['usage']:.4g}",
        }
