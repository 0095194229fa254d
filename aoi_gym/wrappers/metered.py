"""A budget of slots that environments share, and cannot overrun."""

import math
import os
from functools import cached_property
from typing import Any, NoReturn, SupportsFloat

import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_gym.envs.vector import Step
from aoi_gym.policies.actors import as_array
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import BudgetSpent
from aoi_gym.wrappers.base import Passing, VectorPassing

_FREE_RESETS = 32  # with no step after them, as checkers and probes of the spaces make
_RESETS_IN_A_ROW = 2  # libraries reset again what has just been reset


class Meter:
    """A reset shows a first slot. If it is never played, that slot is charged all the same.

    Attributes:
        unplayed: The copies that have been reset, and never stepped.
        regret: A `RegretRecord`, if one is to be kept.
    """

    regret: Any = None
    _cost, _costed_slots = 0.0, 0
    episodes = unplayed = _idle_resets = 0

    def __init__(self, budget: float = math.inf) -> None:
        self.budget, self.used, self._process = budget, 0, os.getpid()

    def add(self, slots: int, cost: float) -> None:
        self.used += slots
        self._costed_slots += slots
        self._cost += cost

    @property
    def average_cost(self) -> float | None:
        """What a slot has cost; None if none was played, or some were before a checkpoint."""
        return self._cost / self.used if 0 < self.used == self._costed_slots else None

    @property
    def episode_slots(self) -> float | None:
        """The mean length of the episodes that were played."""
        return self._costed_slots / self.episodes if self.episodes else None

    def add_resets(self, first: int, repeated: int) -> None:
        """The `repeated` ones are charged now, and the `first` ones if no step ever follows."""
        if self.budget == math.inf:
            return
        free = max(_FREE_RESETS - self._idle_resets, 0)
        charged = max(repeated - free, 0)
        if first or charged:
            self.require(charged + max(self.unplayed + first - _FREE_RESETS, 0), "a reset")
        self.used += charged
        self.unplayed += first
        self._idle_resets += repeated

    def charge_unplayed(self) -> None:
        """At the end of a run."""
        self.used += int(min(max(self.unplayed - _FREE_RESETS, 0), self.left))
        self.unplayed = 0

    @property
    def left(self) -> float:
        return self.budget - self.used

    def require(self, slots: int, what: str = "a step") -> None:
        self.require_own_process()
        if slots > self.budget - self.used:
            raise BudgetSpent(
                f"{what} of {slots:,} more would overrun the budget of {self.budget:,} slots, of "
                f"which {self.used:,} are used; stop sooner, or catch aoi_gym.BudgetSpent"
            )

    def require_own_process(self) -> None:
        """A forked copy would count its slots where nobody sees them."""
        if self.budget < math.inf and os.getpid() != self._process:
            self._refuse_to_travel()

    def __deepcopy__(self, memo: Any) -> "Meter":
        return self  # a planner's copies spend the same budget

    def __getstate__(self) -> dict[str, Any]:
        if self.budget < math.inf:
            self._refuse_to_travel()
        return vars(self)

    def _refuse_to_travel(self) -> NoReturn:
        raise TypeError(
            "slots cannot be metered in another process; use make_env(num_envs=...), "
            "DummyVecEnv or SyncVectorEnv"
        )


class _Resets:
    """Of the copies in one environment. A planner's deep copies share it, as they do the meter."""

    def __init__(self, meter: Meter, count: int) -> None:
        self._meter, self.are_pending = meter, False
        self._in_a_row, self._has_played = np.zeros(count, np.int64), False

    def add(self, chosen: Any = True) -> None:
        chosen = np.broadcast_to(np.asarray(chosen, bool), self._in_a_row.shape)
        first = 0 if self._has_played else np.count_nonzero(chosen & (self._in_a_row == 0))
        repeated = np.count_nonzero(chosen & (self._in_a_row >= _RESETS_IN_A_ROW))
        self._meter.add_resets(int(first), int(repeated))
        self._in_a_row += chosen
        self.are_pending = True

    def note_step(self) -> None:
        begun = int(np.count_nonzero(self._in_a_row))
        self._meter.episodes += begun
        if not self._has_played:
            self._meter.unplayed = max(self._meter.unplayed - begun, 0)
        self._in_a_row[:], self._has_played, self.are_pending = 0, True, False

    def note_ends(self, truncated: Array) -> None:
        """A vector environment may reset those by itself."""
        self._in_a_row[truncated], self.are_pending = 1, True

    def __deepcopy__(self, memo: Any) -> "_Resets":
        return self


def _shifted(seed: Any, offset: int) -> Any:
    if seed is None or not offset:
        return seed
    return [_shifted(each, offset) for each in seed] if np.ndim(seed) else int(seed) + offset


class _Metering:
    """`seed_offset` is added to any seed that it is reset with."""

    _seed_offset = 0  # in older pickles
    _seen: Any = None  # for the regret: the whole of the last observation

    def __init__(self, env: Any, meter: Meter, seed_offset: int = 0) -> None:
        super().__init__(env)  # type: ignore[call-arg]
        self._meter, self._seed_offset, self._native = meter, seed_offset, env

    @cached_property
    def _resets(self) -> _Resets:
        return _Resets(self._meter, getattr(self, "num_envs", 1))

    def _noting(self, result: Any) -> Any:
        """Of a reset or a step."""
        if self._seen is None or self._meter.regret is not None:  # a record may be begun later
            self._seen = np.array(getattr(self._native.unwrapped, "_unblinded", result[0]))
        return result


class Metered(_Metering, Passing):
    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self._resets.add()
        return self._noting(self.env.reset(seed=_shifted(seed, self._seed_offset), options=options))

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        self._meter.require(1)
        step = self.env.step(action)
        self._meter.add(1, -float(step[1]))
        if self._resets.are_pending:
            self._resets.note_step()
        if (record := self._meter.regret) is not None:
            actions = np.array(as_array(action), np.int64).reshape(
                1, *self.action_space.shape or ()
            )
            record.add(self._seen[None], actions, np.array([-float(step[1])]), self._meter.used)
        return self._noting(step)


class VectorMetered(_Metering, VectorPassing):
    """It goes directly around a native environment. A step that only resets counts as a slot."""

    _only_resets: Any = False  # flags the copies whose next step does

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self._resets.add(chosen := (options or {}).get("reset_mask", True))
        self._only_resets = self._only_resets & ~np.asarray(chosen, bool)
        return self._noting(self.env.reset(seed=_shifted(seed, self._seed_offset), options=options))

    def step(self, actions: Any) -> Step:
        self._meter.require(self.num_envs)
        return self._counted(self.env.step(actions), actions, self.num_envs)

    def step_to_decisions(self, actions: Any, patience: int) -> Step:
        """Near the end of the budget, steps are cut short."""
        self._meter.require(self.num_envs)
        most = int(min(self._meter.left / self.num_envs, patience))
        *_, info = step = self._native.step_to_decisions(actions, most)
        slots = info["slots"].sum()
        if "final_info" in info:
            slots += info["final_info"]["slots"].sum()
        if self._meter.regret is not None and not self._native.unwrapped.link.price:
            # It takes each idle arrival. Those within the step lose nothing, as that is optimal.
            actions = np.where(self._seen[:, 1] == 0, 1, as_array(actions).ravel())
        return self._counted(step, actions, int(slots))

    def _counted(self, step: Step, actions: Any, slots: int) -> Step:
        self._meter.add(slots, -float(step[1].sum()))
        if self._resets.are_pending:
            self._resets.note_step()
        if np.count_nonzero(step[3]):
            self._resets.note_ends(step[3])
        if (record := self._meter.regret) is not None:
            taken = np.array(as_array(actions), np.int64).reshape(self.action_space.shape or ())
            played = (self._seen, taken, -step[1])
            if np.any(self._only_resets):
                played = (each[~self._only_resets] for each in played)  # type: ignore[assignment]
            record.add(*played, self._meter.used)
            self._only_resets = step[3] & (self.autoreset_mode is AutoresetMode.NEXT_STEP)
        return self._noting(step)
