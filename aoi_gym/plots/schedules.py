"""One run of a policy for several sources."""

from typing import Any

from aoi_gym.rendering.style import shown_axes
from aoi_gym.sources.asking import acting
from aoi_gym.sources.drawing import draw
from aoi_gym.sources.link import MultiSourceLink, require_sources
from aoi_gym.sources.simulation import stepper
from aoi_gym.support.checks import whole_number


def schedule(
    policy: Any, link: MultiSourceLink, slots: int = 100, seed: int = 0, axes: Any = None
) -> Any:
    """Each source's age, above who is served when. It takes and returns two axes."""
    step = stepper(acting(policy, require_sources(link)), link, seed)
    history = [{"ages": [source.min_size for source in link.sources]}]
    history += [step()[1] for _ in range(whole_number("slots", slots))]
    return draw(history, shown_axes(2, 1, (8, 4.5)) if axes is None else axes)
