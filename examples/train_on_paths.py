"""Train PPO on synthetic fading paths, and run it as a sender.

python examples/train_on_paths.py --steps 1000000 --out path_ppo.zip
aoi-gym trace example path_ppo.zip --trust-pickle --rate 500kbit/s --delay 20ms
"""

import argparse
import math

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from aoi_gym import paths, traces


class RelativeAge(gym.Wrapper):
    """Rewards the time spent below the recent mean age, in units of that age.

    Steps differ in length, so with the plain reward a learner would prefer short steps to low
    ages. And the slowest paths would drown out the rest.
    """

    def reset(self, **keywords):
        self.area, self.seconds = 0.01, 0.1
        return self.env.reset(**keywords)

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        kept = math.exp(-info["seconds"] / 5.0)
        self.area = kept * self.area - reward
        self.seconds = kept * self.seconds + info["seconds"]
        mean_age = self.area / self.seconds
        relative = (reward + mean_age * info["seconds"]) / mean_age**2
        return observation, relative, terminated, truncated, info


def train(steps: int, seed: int) -> PPO:
    torch.set_num_threads(1)
    envs = make_vec_env(lambda: RelativeAge(gym.make("AoIPath-v0")), n_envs=32, seed=seed)
    model = PPO(
        "MlpPolicy",
        VecNormalize(envs, norm_obs=False, gamma=0.995),
        n_steps=256,
        batch_size=1024,
        n_epochs=4,
        gamma=0.995,
        gae_lambda=0.98,
        learning_rate=lambda left: 1e-3 * left,
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", default="path_ppo.zip")
    options = parser.parse_args()

    model = train(options.steps, options.seed)
    model.save(options.out)
    capture, path = traces.read_capture(traces.EXAMPLE), paths.NetworkPath("500kbit/s", "20ms")
    for name, policy in {"PPO": model, "auto": "auto"}.items():
        age = paths.replay(capture, path, policy=policy).average_age_seconds
        print(f"{name}: {1000 * age:.1f} ms")
