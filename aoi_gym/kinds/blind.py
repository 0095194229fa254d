"""The interface to a `BlindLink`. The link's own tools do the work."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from aoi_gym.blind.link import BlindLink, blinded
from aoi_gym.custom.asking import behind_its_wrappers
from aoi_gym.kinds.base import Kind
from aoi_gym.kinds.one_source import OneSource
from aoi_gym.link import stored_link
from aoi_gym.policies.action_asker import ActionAsker
from aoi_gym.policies.actors import drawn_actions, is_module
from aoi_gym.policies.asker import require_policy
from aoi_gym.policies.base import HasMemory, NotRepeatable, Policy, PolicyLike, trusted
from aoi_gym.policies.batch_policy import policy_of_network
from aoi_gym.policies.fixed import AlwaysSkip, AlwaysSwitch
from aoi_gym.policies.playing import Playing, playing_among_many
from aoi_gym.simulation.scored import Losses
from aoi_gym.support.arrays import Array
from aoi_gym.wrappers.scaled_fields import VectorScaledFields

_RULES: dict[str, Callable[[Any, Any], Any]] = {
    "always_skip": lambda busy, arrival: busy == 0,
    "always_switch": lambda busy, arrival: arrival > 0,
}
_SLOTS_TO_SHOW_MEMORY = 5000


class Blind(Kind[BlindLink]):
    name = "a blind link"
    problem_type = BlindLink
    key = "blind"
    env_id = "AoIBlind-v0"
    recipes = "model"
    rule_names = usual_rules = tuple(_RULES)
    base_in_words = OneSource.base_in_words
    picture_title = OneSource.picture_title

    def __init__(self, problem: BlindLink) -> None:
        super().__init__(problem)
        self._seeing = OneSource(problem.link)

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> BlindLink:
        return BlindLink(stored_link(data["blind"]))

    def known_to_learners(self) -> dict[str, Any]:
        return self._seeing.known_to_learners() | {"blind": True}

    def with_network_inputs(self, envs: VectorEnv) -> VectorEnv:
        return VectorScaledFields(envs)

    def policy_of_model(self, model: Any) -> Policy:
        return policy_of_network(model)

    def baseline(self, name: str) -> PolicyLike:
        return _RULES[name]

    def solve(self, **options: Any) -> Any:
        """The link's own solution. Its rule needs the whole state."""
        return self._seeing.solve(**options)

    def base_cost(self) -> float:
        return self._seeing.base_cost()

    def evaluate(self, policy: PolicyLike, deterministic: bool = True) -> Any:  # type: ignore[override]
        return self._seeing.evaluate(self._as_seeing(policy, deterministic))

    def cost_in_suite(self, policy: PolicyLike) -> float:
        return self._seeing.cost_in_suite(self._as_seeing(policy, True))

    def simulate_each(self, policies: Mapping[str, PolicyLike], **options: Any) -> dict[str, Any]:
        return self.simulate_scored(policies, **options)

    def losses(self) -> Losses:
        return self._seeing.losses()

    def scored_env(self, count: int) -> Any:
        return self._seeing.scored_env(count)

    def playing(self, policy: PolicyLike, deterministic: bool, in_order: bool) -> Playing:
        play = playing_among_many(self._asker(policy, deterministic), in_order)
        return lambda observations: play(blinded(observations))

    def policy_picture(self, policy: PolicyLike, name: str) -> Any:
        return self._seeing.policy_picture(self._as_seeing(policy, True), name)

    def optimum_picture(self, solution: Any, view: str | None = None) -> Any:
        return self._seeing.optimum_picture(solution)

    def best_rule_picture(self) -> tuple[str, Any]:
        return self._seeing.best_rule_picture()

    def _asker(self, policy: Any, deterministic: bool) -> ActionAsker:
        require_policy(policy, function_of="(busy, arrival)")
        if type(policy) in (AlwaysSkip, AlwaysSwitch):
            policy = _RULES["always_skip" if type(policy) is AlwaysSkip else "always_switch"]
        if is_module(policy) or hasattr(policy, "get_env"):
            policy = behind_its_wrappers(policy, self.problem.observation_space)
        if isinstance(policy, Policy):
            try:
                policy = (policy if deterministic else policy.with_sampling()).for_several_sources()
            except TypeError:
                raise TypeError(
                    f"{policy!r} needs a link's whole state; give a function of (busy, arrival)"
                ) from None
        elif not hasattr(policy, "predict"):
            policy = _Function(policy)
        return ActionAsker(policy, 2, "0 (skip) or 1 (switch)")

    def _as_seeing(self, policy: PolicyLike, deterministic: bool) -> Policy:
        """A policy with no memory is a small table. Any other raises."""
        if getattr(policy, "has_memory", False):
            raise HasMemory
        asker = self._asker(policy, deterministic)
        if not (isinstance(policy, Policy) or hasattr(policy, "get_env")):
            self._require_no_memory(asker)
        link = self.problem.link
        arrivals = np.array([link.max_size]) if link.hidden else link.sizes.support
        seen = np.array([(busy, size) for busy in (0, 1) for size in arrivals], np.float32)
        return _Table(arrivals, asker.repeatable_chances((seen,))[:, 1].reshape(2, -1))

    def _require_no_memory(self, asker: ActionAsker) -> None:
        """There are so few observations that only play in order would show a counter."""
        envs, rng = self.vector_env(1, max_episode_steps=-1), np.random.default_rng(0)
        answers: dict[bytes, float] = {}
        seen = envs.reset(seed=0)[0]
        for _ in range(_SLOTS_TO_SHOW_MEMORY):
            chances = asker.chances((seen,))
            if asker.memory is not None:
                raise HasMemory
            if abs(answers.setdefault(seen.tobytes(), chances[0, 1]) - chances[0, 1]) > 1e-6:
                raise NotRepeatable(
                    f"the policy gave two answers for {seen[0].tolist()}, so it keeps state or "
                    "draws its own actions; use aoi_gym.simulate(policy, link, in_order=True)"
                )
            seen = envs.step(drawn_actions(chances, rng))[0]


class _Function:
    """Of (busy, arrival), as whole numbers. It gives whether, or how likely, to switch."""

    def __init__(self, function: Callable[[int, int], Any]) -> None:
        self._function = function

    def action_probabilities(self, observations: Array) -> Array:
        answers = [
            self._function(busy, arrival) for busy, arrival in observations.astype(int).tolist()
        ]
        switches = np.array(answers, float)
        return np.column_stack((1 - switches, switches))


class _Table(Policy):
    def __init__(self, arrivals: Array, chances: Array) -> None:
        self._arrivals, self._chances = arrivals, chances

    @trusted
    def switch_probability(
        self, age: Array, remaining: Array, size: Array, arrival: Array
    ) -> Array:
        return self._chances[np.minimum(remaining, 1), np.searchsorted(self._arrivals, arrival)]

    @trusted
    def change_points(self, remaining: Array, size: Array, arrival: Array) -> tuple[Array, Array]:
        return np.empty(0, np.int64), np.empty(0, np.int64)
