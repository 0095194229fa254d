"""A user's policy, asked about what a blind link shows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.envs.scalar import PreemptionEnv
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import HasMemory, NotRepeatable, Policy, PolicyLike, trusted
from aoi_gym.policies.fixed import AlwaysSkip, AlwaysSwitch
from aoi_gym.policies.interface import ArrivalInterface, BatchFunction
from aoi_gym.problems.blind.link import BlindLink, blinded
from aoi_gym.support.arrays import Array

RULES: dict[str, Callable[[Any, Any], Any]] = {
    "always_skip": lambda busy, arrival: busy == 0,
    "always_switch": lambda busy, arrival: arrival > 0,
}
_NAMES: dict[type, str] = {AlwaysSkip: "always_skip", AlwaysSwitch: "always_switch"}
_SLOTS_TO_SHOW_MEMORY = 5000


class _BlindInterface(ArrivalInterface):
    """Its states are the observations of the link that shows all."""

    function_of = "(busy, arrival)"

    def observed(self, states: Array) -> Array:
        return blinded(states)

    def of_own_rule(self, policy: Any) -> BatchFunction | None:
        return self.of_function(RULES[_NAMES[type(policy)]]) if type(policy) in _NAMES else None

    def of_function(self, function: Callable[..., Any]) -> BatchFunction:
        def chances(states: Array) -> Array:
            seen = blinded(states).astype(int).tolist()
            return np.array([function(busy, arrival) for busy, arrival in seen], float)

        return chances


def blind_asker(policy: PolicyLike, blind: BlindLink, deterministic: bool) -> Asker:
    interface = _BlindInterface(2, "0 (skip) or 1 (switch)", blind.observation_space)
    return Asker(policy, interface, deterministic)


def as_seeing(policy: PolicyLike, blind: BlindLink, deterministic: bool) -> Policy:
    """A policy with no memory is a small table. Any other raises."""
    asker, link = blind_asker(policy, blind, deterministic), blind.link
    if asker.may_hide_state:
        _require_no_memory(asker, blind)
    arrivals = np.array([link.max_size]) if link.hidden else link.sizes.support
    states = np.array([(1, busy, busy, size) for busy in (0, 1) for size in arrivals])
    return _Table(arrivals, asker.in_any_order(states)[:, 1].reshape(2, -1))


def _require_no_memory(asker: Asker, blind: BlindLink) -> None:
    """There are so few observations that only play in order would show a counter."""
    env, rng, answers = PreemptionEnv(blind.link), np.random.default_rng(0), dict[bytes, float]()
    state = env.reset(seed=0)[0]
    for _ in range(_SLOTS_TO_SHOW_MEMORY):
        seen, switch = blinded(state), asker.in_order(state[None])[0, 1]
        if asker.has_memory:
            raise HasMemory
        if abs(answers.setdefault(seen.tobytes(), switch) - switch) > 1e-6:
            raise NotRepeatable(
                f"the policy gave two answers for {seen.tolist()}, so it keeps state or draws its "
                "own actions; use aoi_gym.simulate(policy, link, in_order=True)"
            )
        state = env.step(int(rng.random() < switch))[0]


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
