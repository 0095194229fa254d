"""How learners see each kind of problem."""

from typing import Any

from gymnasium.vector import VectorEnv

from aoi_gym.link import sender_keywords
from aoi_gym.policies.base import Policy
from aoi_gym.policies.batch_policy import BatchPolicy, policy_of_network
from aoi_gym.problems.base import Kind, View
from aoi_gym.problems.model.slot import Slot
from aoi_gym.wrappers.decision_steps import VectorDecisionSteps
from aoi_gym.wrappers.scaled import VectorScaledFields, VectorScaledObservation
from aoi_gym.wrappers.stack import BarePolicy


class LearnerView(View):
    """
    Attributes:
        recipes: The table of `agents/recipes.toml` that says which learners take it, and how.
        source_count: If an observation has a row for each source, their number.
    """

    recipes: str | None = "general"
    source_count: int | None = None

    def known_to_learners(self) -> dict[str, Any]:
        """What a learner may know besides its observations and rewards."""
        return {}

    def names(self) -> tuple[list[str], list[str]]:
        """Of an observation's fields and of the actions, to print what was learned."""
        return ["age", "remaining", "size", "arrival"], ["skip", "switch"]

    def in_decision_steps(self, envs: VectorEnv) -> VectorEnv:
        """Passing over the slots in which there is nothing to decide."""
        return envs

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return envs

    def policy_of_model(self, model: Any) -> Policy:
        """For the bare environment, from an SB3 model that was trained behind the last two."""
        return BatchPolicy(model, model=model)

    def require_scorable(self) -> None:
        """Raise now what would otherwise be raised after a training."""
        self.kind.solve()


class _OfLink(LearnerView):
    recipes = None  # each learner's own recipe is for this kind

    def known_to_learners(self) -> dict[str, Any]:
        return sender_keywords(self.problem)

    def in_decision_steps(self, envs: VectorEnv) -> VectorEnv:
        return VectorDecisionSteps(envs)

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return VectorScaledObservation(envs)

    def policy_of_model(self, model: Any) -> Policy:
        return BarePolicy(model, self.problem)

    def require_scorable(self) -> None:
        from aoi_gym.exact.solution_cache import optimum_of

        optimum_of(self.problem)


class _OfSources(LearnerView):
    recipes = "sources"

    def __init__(self, kind: Kind[Any]) -> None:
        super().__init__(kind)
        self.source_count = len(self.problem)

    def require_scorable(self) -> None:
        self.kind.baseline("index")


class _OfModel(LearnerView):
    recipes = "model"

    def names(self) -> tuple[list[str], list[str]]:
        slot = Slot(self.problem)
        return list(slot.fields), list(slot.actions)

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return VectorScaledFields(envs)

    def policy_of_model(self, model: Any) -> Policy:
        return policy_of_network(model)

    def require_scorable(self) -> None:
        """A model that is too large to solve is still trained on, and simulated."""
        self.kind.is_solvable()


class _OfBlindLink(_OfModel):
    require_scorable = LearnerView.require_scorable

    def names(self) -> tuple[list[str], list[str]]:
        return ["busy", "arrival"], ["skip", "switch"]

    def known_to_learners(self) -> dict[str, Any]:
        return sender_keywords(self.problem.link) | {"blind": True}


class _OfFleet(LearnerView):
    recipes = "fleet"

    def __init__(self, kind: Kind[Any]) -> None:
        super().__init__(kind)
        self.source_count = len(self.problem)

    def known_to_learners(self) -> dict[str, Any]:
        return {"channels": self.problem.channels}

    def names(self) -> tuple[list[str], list[str]]:
        slot = Slot(self.problem.members[0])
        return list(slot.fields), list(slot.actions)

    def require_scorable(self) -> None:
        self.kind.lower_bound()


def learner_view(kind: Kind[Any]) -> LearnerView:
    views = {None: _OfLink, "sources": _OfSources, "model": _OfModel, "blind": _OfBlindLink}
    return (views | {"members": _OfFleet}).get(kind.key, LearnerView)(kind)
