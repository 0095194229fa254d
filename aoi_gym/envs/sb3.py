"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from aoi_gym.arrays import Array
from aoi_gym.envs.vector import PreemptionVectorEnv


class PreemptionVecEnv(VecEnv):
    """Gives the trajectories of `DummyVecEnv` over `gym.make`, from one compiled kernel.

    Args:
        envs: A number of environments, or `gym.make_vec`'s environment, wrapped or not.
        infos: False leaves out the environment's own info keys, which cost more than the step.
        keywords: With a number, the arguments of `PreemptionVectorEnv`.
    """

    def __init__(self, envs: int | VectorEnv = 1, *, infos: bool = True, **keywords: Any) -> None:
        if not isinstance(envs, VectorEnv):
            envs = PreemptionVectorEnv(envs, **keywords)
        elif keywords:
            raise ValueError(f"the environment is already made, so {keywords} would do nothing")
        self.env = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self._no_infos: list[dict[str, Any]] | None = None if infos else [{} for _ in self._seeds]

    def reset(self) -> Array:
        observations, info = self.env.reset(seed=self._seeds)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _by_environment(info)
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, truncated, info = self.env.step(self._actions)
        infos = self._no_infos or _by_environment(info | {"TimeLimit.truncated": truncated})
        if truncated.any():
            infos, last = list(infos), observations
            observations, info = self.env.reset(options={"reset_mask": truncated})
            reset_infos = _by_environment(info)
            for env in np.flatnonzero(truncated):
                ending = {"TimeLimit.truncated": True, "terminal_observation": last[env]}
                infos[env], self.reset_infos[env] = infos[env] | ending, reset_infos[env]
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._owner(attr_name), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError(
            f"cannot set {attr_name}: the environments share one frozen link; make a new VecEnv"
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Calls a method that returns one row an environment, such as `action_masks`."""
        rows = getattr(self._owner(method_name), method_name)(*args, **kwargs)
        return [rows[env] for env in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        wrapped = any(isinstance(layer, wrapper_class) for layer in self._layers())
        return [wrapped for _ in self._get_indices(indices)]

    def _layers(self) -> Sequence[VectorEnv]:
        layers = [self.env]
        while isinstance(layers[-1], VectorWrapper):
            layers.append(layers[-1].env)
        return layers

    def _owner(self, name: str) -> VectorEnv:
        return next((layer for layer in self._layers() if hasattr(layer, name)), self.env)


def _by_environment(info: dict[str, Any]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith("_")]
    rows = zip(*(info[key].tolist() for key in keys), strict=True)
    return [dict(zip(keys, row, strict=True)) for row in rows]
