"""PPO's networks for several sources. Each is one small network, applied to every source.

The actor scores a source in service from its (age, remaining, size). Starting an arrival gets the
score of that source with the arrival in service, carrying on that of the source in service, and an
idle link 0. All that tells sources apart is a learned vector each. Saved runs rely on these inputs.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from aoi_gym.problems.sources.scores import oldest_age
from aoi_gym.support.arrays import Array

_INPUTS = 6
_MASKED = -1e9
_BATCH = 2**15


def layers(widths: list[int], outputs: int) -> nn.Sequential:
    pairs = pairwise([*widths, outputs])
    return nn.Sequential(*(part for pair in pairs for part in (nn.ReLU(), nn.Linear(*pair))))


class SharedNetworks(nn.Module):
    def __init__(self, largest_sizes: list[int], widths: list[int]) -> None:
        super().__init__()
        self.count, self.oldest = len(largest_sizes), oldest_age(largest_sizes)
        self._turn, self._size = float(sum(largest_sizes)), float(max(largest_sizes))
        widths = widths or [1]
        self.actor_in, self.critic_in = (nn.Linear(_INPUTS, widths[0]) for _ in range(2))
        self.actor_own, self.critic_own = (
            nn.Parameter(torch.zeros(self.count, widths[0])) for _ in range(2)
        )
        self.actor, self.critic = layers(widths, 1), layers(widths, 1)
        self.others = nn.Linear(widths[0], widths[0])
        self.critic_scale = nn.Parameter(torch.zeros(self.count))
        self.urgency = nn.Parameter(torch.zeros(()))

    def _inputs(self, age: Tensor, by_age: Tensor, remaining: Tensor, size: Tensor) -> Tensor:
        left, whole = remaining / self._size, size / self._size
        young = 4 * age / (age + self._turn) - 2
        columns = (young, by_age, 2 * left, 2 * whole, torch.log1p(remaining), 1.0 * (size > 0))
        return torch.stack(columns, dim=-1)

    def score(self, source: Tensor, age: Tensor, remaining: Tensor, size: Tensor) -> Tensor:
        """The network sees the age through bounded inputs, so in the end the oldest source wins."""
        age = age.clamp(max=self.oldest)
        inputs = self._inputs(age, 2 * size / (size + age), remaining, size)
        learned = self.actor(self.actor_in(inputs) + self.actor_own.index_select(0, source))[:, 0]
        return learned + (1 + self.urgency.exp()) * torch.log1p(4 * age / self._turn)

    def forward_actor(self, flat: Tensor) -> Tensor:
        age, remaining, size, arrival = flat.reshape(-1, 4).T
        offered, serving = arrival.nonzero()[:, 0], remaining.nonzero()[:, 0]
        rows, new = torch.cat((offered, serving)), arrival[offered]
        scores = self.score(
            rows % self.count,
            age[rows],
            torch.cat((new, remaining[serving])),
            torch.cat((new, size[serving])),
        )
        actions = torch.cat((offered % self.count + 1, torch.zeros_like(serving)))
        logits = torch.full((len(flat), self.count + 1), _MASKED)
        logits[:, 0] = 0.0
        return logits.index_put((rows // self.count, actions), scores)

    def forward_critic(self, flat: Tensor) -> Tensor:
        """A sum over the sources. It ignores the arrivals, whose luck would only be noise."""
        age, remaining, size, _ = flat.reshape(-1, self.count, 4).unbind(-1)
        inputs = self._inputs(age, torch.asinh(age / self._turn), remaining, size)
        by_source = self.critic_in(inputs) + self.critic_own
        values = self.critic(by_source + self.others(by_source.relu().mean(dim=1, keepdim=True)))[
            ..., 0
        ]
        scale = self.critic_scale.exp() * (self._turn / self.count)
        return (values * scale).sum(dim=1, keepdim=True)

    def forward(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(flat), self.forward_critic(flat)

    def scores(self, source: int, age: Array, remaining: Array, size: Array) -> Array:
        states = torch.tensor(np.stack((age, remaining, size), axis=1), dtype=torch.float32)
        with torch.no_grad():
            parts = [self.score(torch.full((len(s),), source), *s.T) for s in states.split(_BATCH)]
        return torch.cat(parts).numpy()


class SharedPolicy(ActorCriticPolicy):
    """It takes the bare environment's observations."""

    def _build(self, lr_schedule: Any) -> None:
        built: Any = self
        built.mlp_extractor = self._networks()
        built.action_net = built.value_net = nn.Identity()
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _networks(self) -> nn.Module:
        built: Any = self
        return SharedNetworks(
            built.observation_space.high[:, 3].astype(int).tolist(), built.net_arch
        )
