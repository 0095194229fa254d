"""Copies of a link that step together: what the environments and the simulator share."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.actors import as_actions
from aoi_gym.problems.sources import slots
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import LimitError

MAX_CELLS = 2**24


class Batch:
    def __init__(self, link: MultiSourceLink, count: int) -> None:
        if count * len(link) > MAX_CELLS:
            raise LimitError(
                f"environments times sources may be at most {MAX_CELLS:,}, got {count} and "
                f"{len(link)}; make fewer"
            )
        self.use(link)
        self.states = np.zeros((count, len(link)), slots.STATE)
        self.all = np.ones(count, bool)

    def use(self, link: MultiSourceLink) -> None:
        self.link, self.tables = link, slots.SourceTables.of(link)

    @classmethod
    def started(cls, link: MultiSourceLink, count: int, seed: int) -> "Batch":
        batch, rng = cls(link, count), np.random.default_rng(whole_number("seed", seed, least=0))
        for state in batch.states:
            slots.seed_streams(state, rng)
        batch.restart(batch.all)
        return batch

    def seed(self, env: int, rng: np.random.Generator) -> None:
        slots.seed_streams(self.states[env], rng)

    def saved(self) -> Array:
        return self.states.view(np.int64).reshape(len(self.all), -1)

    def restore(self, saved: Array) -> None:
        self.saved()[:] = saved

    def reseed(self, env: int, rng: np.random.Generator) -> None:
        """All that is yet to be seen comes from `rng`, the fate of updates under way too."""
        state = self.states[env]
        slots.seed_streams(state, rng)
        for secret in ("secret", "arrival_secret"):
            state[secret] = rng.random(len(state)) < self.tables.sources["loss"]

    def restart(self, chosen: Array) -> None:
        slots.restart(self.tables, self.states, chosen)

    def step(self, actions: Any, chosen: Array) -> tuple[Array, dict[str, Array]]:
        """Returns the costs, and the info."""
        sources = len(self.link)
        checked = as_actions(actions, len(self.all), sources + 1, action_meanings(sources))
        costs, events = np.zeros(len(self.all)), np.zeros((3, len(self.all)), np.int64)
        events[0] = -1
        slots.step(self.tables, self.states, chosen, checked, costs, events)
        return costs, self.info(events)

    def info(self, events: Array | None = None) -> dict[str, Array]:
        if events is None:
            events = np.zeros((3, len(self.all)), np.int64) - [[1], [0], [0]]
        flags = {"delivered": events[1] > 0, "preempted": events[2] > 0}
        return {"ages": self.states["age"].copy(), "sender": events[0], **flags}

    def observations(self) -> Array:
        seen = self.states.view(np.int64).reshape(*self.states.shape, -1)[..., :4]
        return np.minimum(seen, AGE_LIMIT).astype(np.float32)

    def masks(self) -> Array:
        return np.column_stack((self.all, self.states["arrival"] > 0))

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
        high = np.array([[AGE_LIMIT] + 3 * [s.max_size] for s in self.link.sources], np.float32)
        return gym.spaces.Box(0 * high, high), gym.spaces.Discrete(len(self.link) + 1)


def action_meanings(sources: int) -> str:
    return f"0 to carry on, or 1 to {sources} to start that source's arrival"
