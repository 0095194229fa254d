"""Two guards against a PPO that stops sending for good."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor

_FOLLOWING = 0.05  # how far the range moves towards each training batch's


class LogBarrierPolicy(ActorCriticPolicy):
    """It gives the mean log probability of all actions in place of the entropy.

    The entropy's pull vanishes once an action is rare, so an action that looks bad at first is
    never tried again. This pull stays.
    """

    def evaluate_actions(self, obs: Any, actions: Any) -> Any:
        values, log_probabilities, _ = super().evaluate_actions(obs, actions)
        distribution: Any = self.action_dist
        return values, log_probabilities, distribution.distribution.logits.mean(dim=1)


class ClampedInputs(FlattenExtractor):
    """Keeps each input within the range of recent training batches.

    Past the oldest age that it has met, a network would follow whatever slope it has there.
    """

    range: torch.Tensor  # the lows, and the highs
    is_known: torch.Tensor

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space)
        self.register_buffer("range", torch.zeros(2, self.features_dim))
        self.register_buffer("is_known", torch.zeros(1))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        inputs = super().forward(observations)
        if self.training:
            self.range.lerp_(torch.stack(inputs.aminmax(dim=0)), _FOLLOWING if self.is_known else 1)
            self.is_known.fill_(1)
        return inputs.clamp(self.range[0], self.range[1]) if self.is_known else inputs
