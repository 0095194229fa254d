"""One run of a policy for several sources."""

from typing import Any

from aoi_gym.envs.rendering.schedule import draw
from aoi_gym.envs.rendering.style import new_axes, shown_axes
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.sources.asking import source_asker
from aoi_gym.problems.sources.link import MultiSourceLink, require_sources
from aoi_gym.problems.sources.simulation import stepper
from aoi_gym.support.checks import whole_number

_SIZE = (6.0, 4.6)


def schedule(
    policy: PolicyLike, link: MultiSourceLink, slots: int = 100, seed: int = 0, axes: Any = None
) -> Any:
    """Each source's age, above who is served when.

    Args:
        policy: As for `aoi_gym.simulate`.
        link: A `MultiSourceLink`.
        slots, seed: The run's length, and what fixes its arrivals.
        axes: Two, one above the other; by default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: The link or the policy is for one source.
    """
    step = stepper(source_asker(policy, require_sources(link)), link, seed)
    history = [{"ages": [source.min_size for source in link.sources]}]
    history += [step()[1] for _ in range(whole_number("slots", slots))]
    return draw(history, link.names, shown_axes(2, 1, _SIZE) if axes is None else axes)


def schedule_axes() -> Any:
    """For a picture that goes straight to a file."""
    return new_axes(2, 1, _SIZE)
