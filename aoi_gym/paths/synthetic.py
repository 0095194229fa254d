"""Synthetic paths and traffic, to train and tune on. No figure in them is from a real trace."""

import math

import numpy as np

from aoi_gym.net.wire import MOST_UPDATE_BYTES
from aoi_gym.paths.path import NetworkPath
from aoi_gym.paths.traffic import Traffic
from aoi_gym.traces.capacity import PACKET_BYTES, Deliveries

_RATES = (150e3, 30e6)  # bits a second
_DELAYS = (0.005, 0.150)
_STEP_MILLISECONDS = 20


def random_rate(rng: np.random.Generator) -> float:
    """In bits a second."""
    return _log_uniform(rng, *_RATES)


def fading_path(rng: np.random.Generator, seconds: float, rate: float) -> NetworkPath:
    """A cellular-like path. Its rate's logarithm wanders, with a deep fade now and then."""
    steps = math.ceil(1000 * seconds / _STEP_MILLISECONDS)
    depth, lasts = rng.uniform(0.1, 1.2), _log_uniform(rng, 0.3, 5.0)
    kept = math.exp(-_STEP_MILLISECONDS / 1000 / lasts)
    level, levels = rng.normal(), []
    for shock in rng.normal(size=steps):
        level = kept * level + math.sqrt(1 - kept**2) * shock
        levels.append(level)
    rates = rate * np.exp(depth * np.array(levels) - depth**2 / 2)
    for start in rng.integers(steps, size=rng.poisson(depth * seconds / 10)):
        length = round(_log_uniform(rng, 0.1, 4.0) * 1000 / _STEP_MILLISECONDS)
        rates[start : start + length] *= _log_uniform(rng, 0.002, 0.2)
    packets = rng.poisson(np.repeat(rates, _STEP_MILLISECONDS) / 8000 / PACKET_BYTES)
    packets[-1] = max(packets[-1], 1)  # the list's last instant is its length
    instants = np.repeat(np.arange(1, len(packets) + 1), packets)
    return NetworkPath(Deliveries(instants), _log_uniform(rng, *_DELAYS))


def camera_traffic(rng: np.random.Generator, seconds: float, rate: float) -> Traffic:
    """Frames with a large one now and then, at a tenth to three times `rate` bits a second."""
    frames_a_second = _log_uniform(rng, 10, 60)
    count = max(round(seconds * frames_a_second), 2)
    gaps = rng.uniform(0.7, 1.3, count - 1) / frames_a_second
    shapes = rng.lognormal(0, rng.uniform(0.1, 0.7), count)
    shapes[rng.random(count) < 0.02] *= 5
    mean_bytes = _log_uniform(rng, 0.1, 3.0) * rate / 8 / frames_a_second
    sizes = np.minimum(np.ceil(shapes / shapes.mean() * mean_bytes), MOST_UPDATE_BYTES)
    times = np.append(0.0, np.cumsum(gaps))
    return Traffic(times.tolist(), sizes.astype(int).tolist(), [""] * count)


def reshuffled(rng: np.random.Generator, traffic: Traffic, first: int) -> Traffic:
    """The same frames and gaps, in a new order from the frame `first` on."""
    times, sizes, topics = traffic
    gaps = rng.permutation(np.diff(times[first - 1 :]))
    later = np.minimum(times[first - 1] + np.cumsum(gaps[:-1]), times[-1]).tolist()
    shuffled = rng.permutation(sizes[first:]).tolist()
    return Traffic([*times[:first], *later, times[-1]], sizes[:first] + shuffled, topics)


def _log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return math.exp(rng.uniform(math.log(least), math.log(most)))
