"""What a learner is given of a task."""

from typing import Any

import numpy as np

from aoi_gym.problems import Problem, kind_of
from aoi_gym.support.checks import one_of, whole_number
from aoi_gym.wrappers.learner_view import learner_view
from aoi_gym.wrappers.metered import Meter, Metered, VectorMetered

_SETTINGS = ("max_episode_steps", "autoreset_mode", "render_mode")
_SEEDS_A_RUN = 2**64


class EnvMaker:
    """Makes environments of one link, which share a budget of slots.

    A step that would overrun the budget raises `aoi_gym.BudgetSpent`, and plays nothing. A reset
    that no step follows costs a slot too, after the first few.

    Args:
        link: The link.
        slots: The budget.
        seed: Fixes the arrivals. It also enters any seed that an environment is reset with, so
            that runs with neighbouring seeds share none.

    Attributes:
        sources: How many there are; None for a single link, whose observation has no rows.
        kind: What a learner may know of a single link: `buffer`, `hidden`, `penalty` and `price`,
            and `blind` if it is. Of a model it tells nothing.

    Raises:
        ValueError: `slots` or `seed` is not a whole number in range.
    """

    def __init__(self, link: Problem, slots: int, seed: int = 0) -> None:
        self._problem, self._meter = kind_of(link), Meter(whole_number("slots", slots))
        seed = whole_number("seed", seed, least=0)
        self._rng, self._seed_offset = np.random.default_rng(seed), seed * _SEEDS_A_RUN
        view = learner_view(self._problem)
        self.sources, self.kind = view.source_count, view.known_to_learners()

    @property
    def slots_used(self) -> int:
        """Those played so far, in all of its environments."""
        return self._meter.used

    @property
    def learning_cost(self) -> float | None:
        """The mean cost of those slots; None before the first."""
        return self._meter.average_cost

    @property
    def episode_slots(self) -> float | None:
        """The mean length of the episodes that were played; None before the first."""
        return self._meter.episode_slots

    @property
    def slots_left(self) -> int:
        """What remains of the budget."""
        return int(self._meter.left)

    def __call__(self, num_envs: int | None = None, **settings: Any) -> Any:
        """Make an environment, as `gym.make` would.

        Args:
            num_envs: If given, make the native vector environment, as `gym.make_vec` would.
            settings: `max_episode_steps` (1,000; -1 for never), `autoreset_mode`, `render_mode`.

        Returns:
            The environment. `aoi_gym.wrappers` go around it as usual.

        Raises:
            ValueError: A setting is unknown.
            TypeError: It is called in another process, where slots could not be counted.
        """
        self._meter.require_own_process()
        for name in settings:
            one_of("setting", name, _SETTINGS)
        env: Metered | VectorMetered
        if num_envs is None:
            env = Metered(self._problem.env(**settings), self._meter, self._seed_offset)
        else:
            native = self._problem.vector_env(num_envs, **settings)
            env = VectorMetered(native, self._meter, self._seed_offset)
        env.unwrapped.np_random = self._rng.spawn(1)[0]
        return env
