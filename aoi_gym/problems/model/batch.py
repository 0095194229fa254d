"""Copies of a model that step together."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.draws import new_counter
from aoi_gym.policies.actors import as_actions
from aoi_gym.problems.model.draws import SLOT_STRIDE, Sampling
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.spaces import action_meanings, as_observations, spaces_of
from aoi_gym.problems.model.speed.known_slots import UNPLAYED, KnownSlots, end_of, play_plainly
from aoi_gym.problems.model.speed.many_slots import ManySlots
from aoi_gym.problems.model.stored import require_code
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place
from aoi_gym.support.row_index import ABSENT, cell_of

_WATCHED_FOR_A_COPY = 100  # values that can be compared in the time that a plain slot takes
_CHECKED_STEPS = 8  # in one of so many, one known slot is played plainly again
_STRIDE = np.uint64(SLOT_STRIDE)


class ModelBatch:
    _draws: list[Sampling]  # of plain play, while they follow the keys and slots
    is_exact = False
    fewest_to_remember = 16  # copies; fewer are quicker played plainly

    def __init__(self, model: Model, count: int) -> None:
        self.all = np.ones(count, bool)
        self.use(model)
        self._states = np.array([self._slot.start] * count, np.int64)
        self._keys, self._slots = np.zeros((2, count), np.uint64)

    @property
    def model(self) -> Model:
        return self._slot.model

    @property
    def states(self) -> Array:
        """[copy, field]. It may be written to."""
        return self._states

    def counters(self) -> Array:
        """Where each copy's random numbers for its next slot begin."""
        return self._keys + self._slots * _STRIDE

    def skip_to(self, states: Array, slots: int) -> None:
        """After so many slots have been played elsewhere."""
        self._states, self._slots, self._draws = states, self._slots + np.uint64(slots), []

    def use(self, model: Model) -> None:
        self._slot, self._steps = Slot(model), 0
        self._many, self._meanings = ManySlots(self._slot), action_meanings(self._slot)
        self._known: KnownSlots | None = None
        self._draws = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": None, "_draws": []}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if draws := stored.pop("_draws", None):  # as release 49eabde stored it
            streams = np.array([(draw.key, draw.slot) for draw in draws], np.uint64)
            stored["_keys"], stored["_slots"] = streams.T.copy()
            stored["_states"] = np.array(stored["_states"], np.int64)
        vars(self).update(stored)
        self.use(self._slot.model)

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
        return spaces_of(self._slot)

    def seed(self, env: int, rng: np.random.Generator) -> None:
        self._keys[env], self._slots[env] = new_counter(rng), 0
        self._draws = []

    reseed = seed  # no draw is made ahead of its slot

    def restart(self, chosen: Array) -> None:
        require_code(self._slot.model)
        self._states[chosen] = self._slot.start

    def step(self, actions: Any, chosen: Array) -> tuple[Array, dict[str, Array]]:
        actions = as_actions(actions, len(self.all), len(self._slot.actions), self._meanings)
        known = self.known_slots()
        figures = self._play_known(known, actions, chosen) if known else self._play(actions, chosen)
        self._slots += chosen
        return figures[:, 0], {"usage": figures[:, 1]}

    def _play(self, actions: Array, chosen: Array) -> Array:
        """Returns [copy]: the cost and the usage."""
        if not self._draws:
            self._draws = list(map(Sampling, self._keys.tolist(), self._slots.tolist()))
        play, make_state = self._slot.play, self._slot.state_type._make
        fields, figures = list[int](), list[float]()
        copies = (self._states.tolist(), actions.tolist(), self._draws, chosen.tolist())
        for state, action, draw, is_chosen in zip(*copies, strict=True):
            cost = usage = 0.0
            if is_chosen:
                state, cost, usage = play(make_state(state), action, draw)
            fields += state
            figures += cost, usage
        self._states = np.array(fields, np.int64).reshape(len(actions), -1)
        return np.array(figures).reshape(-1, 2)

    def _play_known(self, known: KnownSlots, actions: Array, chosen: Array) -> Array:
        states, count, counters = self._states, len(actions), self.counters()
        figures, following, is_left = np.zeros((count, 2)), states.copy(), chosen.copy()
        index = (known.index.cells, known.index.rows)
        _walk(index, tuple(known.trees), (following, figures), actions, counters, is_left)
        checked, since_check = divmod(self._steps, _CHECKED_STEPS)
        is_left[checked % count] |= not since_check and chosen[checked % count]
        if len(left := is_left.nonzero()[0]):
            played = play_plainly(self._slot, states[left], actions[left], counters[left].tolist())
            following[left], figures[left] = played.states, played.figures
            known.add(states[left], actions[left], played)
        self._states, self._steps, self._draws = following, self._steps + 1, []
        return figures

    def observations(self) -> Array:
        return self._states.copy() if self.is_exact else as_observations(self._states)

    def info(self) -> dict[str, Array]:
        return {"usage": np.zeros(len(self.all))}

    def masks(self) -> Array:
        return self._many.allowed(self._states)

    def saved(self) -> Array:
        streams = np.column_stack((self._keys, self._slots))
        return np.column_stack((streams.view(np.int64), self._states))

    def restore(self, saved: Array) -> None:
        self._keys, self._slots = saved[:, :2].T.astype(np.uint64, order="C")
        self._states, self._draws = saved[:, 2:].astype(np.int64, order="C"), []

    def known_slots(self) -> KnownSlots | None:
        """None if plain calls are safer or quicker."""
        count = len(self.all)
        if count < self.fewest_to_remember or not self._slot.may_be_sped_up:
            return None
        known = self._known = self._known or KnownSlots(self._slot)
        if not known.is_safe or known.watch.size > _WATCHED_FOR_A_COPY * max(count, 16):
            return None
        known.notice_changes()
        return known if known.is_safe else None


@in_place
def _walk(
    index: tuple[Array, ...],
    trees: tuple[Array, ...],
    results: tuple[Array, ...],
    actions: Array,
    counters: Array,
    is_left: Array,
) -> None:
    """Moves on the flagged copies whose slot is known, and clears their flags."""
    cells, known_states = index
    roots, known_figures, chances, links = trees
    states, figures = results
    for env in range(len(states)):
        number = cells[cell_of(cells, known_states, states, env)]
        if not is_left[env] or number == ABSENT:
            continue
        link = end_of(roots[number, actions[env]], chances, links, counters[env])
        if link != UNPLAYED:
            for field in range(states.shape[1]):
                states[env, field] = known_states[~link, field]
            for figure in range(2):
                figures[env, figure] = known_figures[number, actions[env], figure]
            is_left[env] = False
