"""PPO for a fleet. One small network scores every member, and those with the highest scores act.

PPO's action is the scores, with its usual Gaussian noise. So it serves any number of channels and
actions. All that tells members apart is a learned vector each. Saved runs rely on these inputs.
"""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorActionWrapper
from gymnasium.vector.utils import batch_space
from torch import Tensor, nn

from agents.deep.shared_network import SharedPolicy, layers
from aoi_gym import Fleet
from aoi_gym.policies.features import scale_fields
from aoi_gym.problems.fleet.rules import RESTS, RankedRule, best_few
from aoi_gym.support.arrays import Array

_FIRST_SCORE = 2.0  # so that at first the channels are used
_LARGEST_SCORE = 1e9


class ScoresAsActions(VectorActionWrapper):
    """An action has a score for each member and each way to act. Below 0 a member rests."""

    def __init__(self, env: Any, channels: int) -> None:
        gym.vector.VectorWrapper.__init__(self, env)
        choices, self._channels = env.single_action_space.nvec, channels
        self._shape = (env.num_envs, len(choices), int(choices[0]) - 1)
        size = (self._shape[1] * self._shape[2],)
        self.single_action_space = gym.spaces.Box(-_LARGEST_SCORE, _LARGEST_SCORE, size, np.float32)
        self.action_space = batch_space(self.single_action_space, env.num_envs)

    def actions(self, actions: Any) -> Any:
        return best_few(*_ranked(np.reshape(actions, self._shape)), self._channels)


def _ranked(by_action: Array) -> tuple[Array, Array]:
    """Each member's score and action."""
    scores = by_action.max(axis=-1)
    return np.where(scores > 0, scores, RESTS), 1 + by_action.argmax(axis=-1)


class FleetNetworks(nn.Module):
    def __init__(self, members: int, fields: int, ways_to_act: int, widths: list[int]) -> None:
        super().__init__()
        self._shape, widths = (-1, members, fields), widths or [1]
        self.actor_in, self.critic_in = (nn.Linear(3 * fields, widths[0]) for _ in range(2))
        self.actor_own, self.critic_own = (
            nn.Parameter(torch.zeros(members, widths[0])) for _ in range(2)
        )
        self.actor, self.critic = layers(widths, ways_to_act), layers(widths, 1)
        self.others = nn.Linear(widths[0], widths[0])

    def _inputs(self, flat: Tensor) -> Tensor:
        return torch.from_numpy(scale_fields(flat.numpy().reshape(self._shape)))

    def forward_actor(self, flat: Tensor) -> Tensor:
        hidden = self.actor_in(self._inputs(flat)) + self.actor_own
        return (self.actor(hidden) + _FIRST_SCORE).flatten(1)

    def forward_critic(self, flat: Tensor) -> Tensor:
        by_member = self.critic_in(self._inputs(flat)) + self.critic_own
        values = self.critic(by_member + self.others(by_member.relu().mean(dim=1, keepdim=True)))
        return values.sum(dim=1) / self._shape[1] ** 0.5

    def forward(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(flat), self.forward_critic(flat)

    def scores(self, member: int, states: Array) -> Array:
        with torch.no_grad():
            hidden = self.actor_in(torch.from_numpy(scale_fields(states))) + self.actor_own[member]
            return np.column_stack(_ranked((self.actor(hidden) + _FIRST_SCORE).numpy()))


class FleetPolicy(SharedPolicy):
    def _networks(self) -> nn.Module:
        built: Any = self
        (members, fields), (size,) = built.observation_space.shape, built.action_space.shape
        self.log_std = nn.Parameter(torch.zeros(()))
        return FleetNetworks(members, fields, size // members, built.net_arch)


def ranked_by(fleet: Fleet, networks: FleetNetworks) -> RankedRule:
    members = range(len(fleet))
    return RankedRule(fleet, [partial(networks.scores, member) for member in members], members)
