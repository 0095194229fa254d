"""`ValueTable`: the values of a policy or of the optimum, in any state."""

import numpy as np

from aoi_gym.problems.episodes import sums
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.episodes.settling import Player
from aoi_gym.problems.episodes.subjects import Subject
from aoi_gym.problems.model.exact.by_state import ByState
from aoi_gym.problems.model.exact.tables import Caps, ModelTables
from aoi_gym.support.arrays import Array


class ValueTable(ByState):
    """Its figures are a state's value, and then each action's."""

    def __init__(
        self,
        subject: Subject,
        criterion: Criterion,
        player: Player | None,
        caps: Caps,
        slots_played: int = 0,
    ) -> None:
        super().__init__(subject.space, caps)
        self._subject, self._criterion, self._player = subject, criterion, player
        self._slots_played = slots_played

    def states_of(self, observations: Array) -> Array:
        return super().states_of(self._subject.states_of(observations))

    def computed(self, tables: ModelTables) -> Array:
        plan = None if self._player is None else self._player.plan(tables)
        later = None if plan is None else lambda slot: plan(slot + self._slots_played)
        initial = self._subject.initial(tables)
        return np.column_stack(sums.values_at(tables, initial, self._criterion, later))
