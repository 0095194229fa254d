"""The suites. Changing a problem, a budget or how a policy is scored needs a new one."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from aoi_gym.link import Link
from aoi_gym.models import (
    EnergyHarvesting,
    GilbertElliott,
    HybridARQ,
    MultiPacket,
    SinglePacketQueues,
    UpdateOrWait,
)
from aoi_gym.problems import Problem
from aoi_gym.problems.blind.link import BlindLink
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.suite.tasks import Task


@dataclass(frozen=True)
class Suite:
    """A frozen `version` of the benchmark: its `tasks` by name, and its `budgets` in slots."""

    version: int
    tasks: Mapping[str, Task]
    budgets: tuple[int, ...]


_MIXED = Link(0.14, [5, 8])
_HEAVY_TAIL = Link(0.3, {4: 0.9, 40: 0.1}, hidden=True)
_FIRST: dict[str, Problem] = {
    "paper": Link(0.07, 10),
    "mixed": _MIXED,
    "spread": Link(0.3, [2, 12]),
    "bursty": Link(gaps={1: 0.75, 20: 0.25}, sizes=[3, 6], loss=0.1),
    "buffered": Link(0.14, [5, 8], buffer=True),
    "hidden": Link(0.3, {4: 0.8, 16: 0.2}, buffer=True, hidden=True),
    "heavy-tail": _HEAVY_TAIL,
    "at-will": Link(1, {3: 0.6, 6: 0.3, 30: 0.1}, hidden=True),
    "deadline": Link(0.3, [2, 12], penalty="deadline:30"),
    "priced": Link(0.14, [5, 8], price=20),
    "two-sources": MultiSourceLink([Link(0.3, [2, 5]), Link(0.4, 3)], [1, 2]),
    "three-sources": MultiSourceLink(
        [Link(0.7, 1), Link(0.6, 2), Link(0.9, [1, 3], loss=0.1)], [1, 2, 1]
    ),
}
_EVEN_SIZES = range(2, 41, 2)
_ALL_WEIGHT = sum(1 / size**2 for size in _EVEN_SIZES)
_SECOND: dict[str, Problem] = {
    "lossy": Link(0.3, [2, 12], loss=0.9),
    "large": Link(0.02, [40, 100, 160]),
    "long-wait": Link(0.14, [5, 8], price=5000),
    "many-hidden": Link(
        0.3, {size: 1 / size**2 / _ALL_WEIGHT for size in _EVEN_SIZES}, hidden=True, buffer=True
    ),
    "blind-mixed": BlindLink(_MIXED),
    "blind-heavy-tail": BlindLink(_HEAVY_TAIL),
    "update-or-wait": UpdateOrWait({1: 0.8, 21: 0.2}),
    "multi-packet": MultiPacket(packets=4, erasure=0.3),
    "battery": EnergyHarvesting(battery=5, harvest=0.3, erasure=0.2),
    "two-queues": SinglePacketQueues((0.7, 0.8), (0.2, 0.1), (1, 2)),
    # The prices are the shadow prices of the budgets 0.4 and 0.3, to two digits.
    "hybrid-arq": HybridARQ((0.5, 0.25, 0.125, 0.0625)).with_price(6.4),
    "fading": GilbertElliott(stay_good=0.9, stay_bad=0.8, sensing=False).with_price(7.5),
}


def _suite(version: int, problems: dict[str, Problem], budgets: tuple[int, ...]) -> Suite:
    tasks = {name: Task(name, problem) for name, problem in problems.items()}
    return Suite(version, MappingProxyType(tasks), budgets)


SUITES: Mapping[int, Suite] = MappingProxyType(
    {
        1: _suite(1, _FIRST, (100_000, 1_000_000, 10_000_000)),
        2: _suite(2, _SECOND, (1000, 10_000, 100_000, 1_000_000)),
    }
)
VERSION, TASKS, BUDGETS = 1, SUITES[1].tasks, SUITES[1].budgets


def suite_numbered(version: int) -> Suite:
    if version not in SUITES:
        raise ValueError(f"there is no suite {version}; choose {' or '.join(map(str, SUITES))}")
    return SUITES[version]
