"""From a packet capture to a rule: read, cut into slots, fit, replay, and the hindsight optimum."""

from importlib.resources import files
from pathlib import Path

from aoi_gym.simulation.arrivals.trace import Trace
from aoi_gym.traces.analysis import Analysis, analyse
from aoi_gym.traces.capacity_file import read_capacity
from aoi_gym.traces.capture import Capture
from aoi_gym.traces.capture_file import read_capture
from aoi_gym.traces.fitting import Fit, fit
from aoi_gym.traces.hindsight_optimum import hindsight
from aoi_gym.traces.replaying import Replay, replay
from aoi_gym.traces.slot_choice import suggest_slot
from aoi_gym.traces.trace import VaryingTrace
from aoi_gym.traces.verdict import Verdict

EXAMPLE = Path(str(files(__package__).joinpath("synthetic_camera.csv")))
"""A small synthetic capture: 30 frames a second, with a large key frame now and then."""

__all__ = [
    "EXAMPLE",
    "Analysis",
    "Capture",
    "Fit",
    "Replay",
    "Trace",
    "VaryingTrace",
    "Verdict",
    "analyse",
    "fit",
    "hindsight",
    "read_capacity",
    "read_capture",
    "replay",
    "suggest_slot",
]
