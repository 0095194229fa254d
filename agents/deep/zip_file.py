"""A user's own Stable-Baselines3 `.zip`."""

import json
import zipfile
from typing import Any

from agents.deep.learner import MODELS
from aoi_gym.files import PathLike


def load_sb3_zip(path: PathLike, *, trust_pickle: bool = False) -> Any:
    """Load what PPO, A2C or DQN saved. That unpickles, so it must be asked for."""
    if not trust_pickle:
        raise ValueError(
            f"loading {path} unpickles it, which can run any code; if you trust the file, pass "
            "--trust-pickle (trust_pickle=True in Python)"
        )
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise ValueError(f"{path} is not a model that Stable-Baselines3 saved ({error})") from None
    algo = "dqn" if "exploration_fraction" in data else "ppo" if "clip_range" in data else "a2c"
    return MODELS[algo].load(path, device="cpu")
