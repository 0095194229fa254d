"""Real packets on a simulated path: replay a capture with `aoi_gym.net`, and choose a sender."""

from aoi_gym.paths.analysis import PathAnalysis, analyse
from aoi_gym.paths.env import PathEnv
from aoi_gym.paths.path import NetworkPath
from aoi_gym.paths.replaying import PathReplay, replay

__all__ = ["NetworkPath", "PathAnalysis", "PathEnv", "PathReplay", "analyse", "replay"]
