"""A user's own Stable-Baselines3 `.zip`."""

import json
import zipfile
from importlib import import_module
from typing import Any

import stable_baselines3

from aoi_gym.support.files import PathLike

_TELLING_SETTINGS = {
    "n_quantiles": "QRDQN",
    "exploration_fraction": "DQN",
    "cg_max_steps": "TRPO",
    "n_delta": "ARS",
    "clip_range": "PPO",
}


def load_sb3_zip(path: PathLike, *, trust_pickle: bool = False) -> Any:
    """Load a model that Stable-Baselines3 or sb3-contrib saved.

    Args:
        path: The `.zip`.
        trust_pickle: Must be True, because loading unpickles, which can run any code.

    Returns:
        The model, on the CPU and with no environment.

    Raises:
        ValueError: It is not trusted, not such a file, or needs sb3-contrib.
    """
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
    return _algorithm(path, data).load(path, device="cpu")


def _algorithm(path: PathLike, data: dict[str, Any]) -> Any:
    """A zip does not name its algorithm, but its policy's module and its settings do."""
    module = data.get("policy_class", {}).get("__module__", "")
    if "recurrent" in module:
        name = "RecurrentPPO"
    elif "maskable" in module:
        name = "MaskablePPO"
    else:
        name = next((name for key, name in _TELLING_SETTINGS.items() if key in data), "A2C")
    try:
        return getattr(stable_baselines3, name, None) or getattr(import_module("sb3_contrib"), name)
    except ImportError:
        raise ValueError(f"{path} holds a {name} model; pip install sb3-contrib") from None
