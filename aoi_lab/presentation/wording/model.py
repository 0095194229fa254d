"""A `Model` in words."""

from collections.abc import Mapping
from typing import Any

from aoi_gym import ModelSolution, PolicyLike
from aoi_gym.problems.model.kind import OwnModel
from aoi_gym.problems.model.model import has_usage
from aoi_gym.problems.model.slot import Slot
from aoi_lab.presentation.wording.base import Parameter, Wording

_MOST_MEANS_LISTED = 4


class OfModel(Wording):
    kind: OwnModel
    base_in_words = "the best of the model's baselines"
    picture_title = "The action in each state"

    def heading(self) -> str:
        return f"Model: {self.problem}"

    def columns(self) -> dict[str, Any]:
        name, settings = self.problem._identity()
        return {"model": name, "price": self.problem.usage_price, "with": settings}

    def parameters(self) -> list[Parameter]:
        stored = self.problem.to_dict()
        settings = stored["with"] | {"price of usage": stored["price"]}
        found = []
        for name, value in settings.items():
            others = {key: other for key, other in settings.items() if key != name}
            if isinstance(value, int | float) and not isinstance(value, bool):
                listed = ", ".join(f"{key} {other}" for key, other in others.items())
                key = (stored["model"], name, *others.items())
                found.append(Parameter(name, value, key, f"{stored['model']}, {listed}"))
        return found

    def details(self, result: Any) -> dict[str, Any]:
        details = {"usage": result.usage, "means": result.means}
        if isinstance(result, ModelSolution):
            details |= {"caps": result.caps, "states": result.states}
        return details

    def details_in_words(self, details: Mapping[str, Any]) -> dict[str, str]:
        means = list(details["means"].items())[:_MOST_MEANS_LISTED]
        words = {f"mean {name}": f"{mean:.6g}" for name, mean in means}
        if has_usage(self.problem):
            words["usage"] = f"{details['usage']:.6g}"
        return words

    def rule_of(self, solution: ModelSolution) -> tuple[list[str], dict[str, Any]]:
        structure, lines = solution.structure, []
        if solution.budget is not None:
            price = solution.shadow_price
            effect = f"acts like a further price of {price:.6g}" if price else "does not bind"
            lines.append(f"The budget of {solution.budget:g} {effect}.")
        caps = ", ".join(f"{name} {cap}" for name, cap in solution.caps.items())
        lines.append(f"States: {solution.states:,}" + (f", with the caps {caps}" if caps else ""))
        field, fields = structure.threshold_field, Slot(self.problem).fields
        others = [name for name in fields if name != field]
        thresholds = [
            {"state": dict(zip(others, values, strict=True)), "steps": steps}
            for values, steps in (structure.thresholds(field) if field else {}).items()
        ]
        return [*lines, *str(structure).splitlines()], {
            "budget": solution.budget,
            "shadow_price": solution.shadow_price,
            "monotone": structure.monotone,
            "threshold_field": field,
            "thresholds": thresholds,
        }

    def departures(self, policy: PolicyLike, top: int, **options: Any) -> list[dict[str, Any]]:
        found = self.kind.evaluate(policy, **options).departures
        rows = [row._asdict() | {"state": row.state._asdict()} for row in found if row.state]
        return rows[:top]
