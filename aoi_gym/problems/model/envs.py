"""`AoIModel-v0`, scalar and vector."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from aoi_gym.draws import new_counter
from aoi_gym.envs.batched import BatchVectorEnv, ChangesProblem, Shell, checked_render_mode
from aoi_gym.envs.callers import warn_of_a_stray_problem
from aoi_gym.envs.rendering.history import WINDOW
from aoi_gym.policies.actors import as_actions
from aoi_gym.problems.model.draws import Sampling
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.problems.model.spaces import action_meanings, as_observations, spaces_of
from aoi_gym.problems.model.stored import require_code, shipped_class, stored_model
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import LimitError
from aoi_gym.support.moved import moved_names

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    from aoi_gym.problems.model.batch import ModelBatch  # noqa: F401

MAX_ENVS = 2**16


class _PlaysModel(ChangesProblem):
    @property
    def model(self) -> Model:
        """`link`, by another name."""
        return self.link

    @model.setter
    def model(self, model: Model | str) -> None:
        self.link = model

    def _fitting(self, link: Any) -> Model:
        now, new = Slot(self.link), Slot(_chosen(link))
        if (now.fields, now.actions) != (new.fields, new.actions):
            raise ValueError(
                f"{new.model} does not fit this environment, whose fields are {now.fields} and "
                f"actions {now.actions}; make another"
            )
        return new.model


class ModelEnv(_PlaysModel, Shell):
    """Plays a `Model`. One step is one slot, and the task never terminates.

    ## Observation
    The state's fields as float32, each clipped to ±2**24.

    ## Action
    An index into the model's `actions`. The first allowed one is played for one that is not.

    ## Reward
    Minus the cost of the slot.

    ## Info
    The `usage` of the slot.

    Args:
        model: A `Model`, or the name of a shipped one, such as "hybrid-arq".
        render_mode: "ansi": the last slot as a line of text. "rgb_array": the fields and the
            actions over the last slots.

    Attributes:
        state: The model's own named tuple, unclipped.
    """

    def __init__(
        self, model: Model | str = "energy-harvesting", render_mode: str | None = None
    ) -> None:
        self._slot, self.render_mode = Slot(_chosen(model)), checked_render_mode(render_mode)
        self.observation_space, self.action_space = spaces_of(self._slot)
        self.state, self._draw = self._slot.start, Sampling(0)
        self._seeded_by: np.random.Generator | None = None
        # The slots' numbers, first states, actions and costs.
        self._history: deque[tuple[int, tuple[int, ...], int, float]] = deque(maxlen=WINDOW)

    def _in_force(self) -> Model:
        return self._slot.model

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"state": tuple(self.state)}  # pickle may not find its class

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update({"_history": deque(maxlen=WINDOW)} | stored)
        self.state = self._slot.state_type._make(self.state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if self._next_link is not None:
            self._slot, self._next_link = Slot(self._next_link), None
        warn_of_a_stray_problem(require_code(self.model))
        self._seed(seed, options)
        self._follow_generator()
        self.state = self._slot.start
        self._history.clear()
        return as_observations(self.state), {"usage": 0.0}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._seeded_by is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._follow_generator()
        slot, state = self._slot, self.state
        if not (type(action) in (int, np.int64) and 0 <= action < len(slot.actions)):
            action = as_actions(action, 1, len(slot.actions), action_meanings(slot))[0]
        action = slot.played(state, int(action)) if slot.has_allowed else int(action)
        self.state, cost, usage = slot.play(state, action, self._draw)
        if self.render_mode:
            number = self._history[-1][0] + 1 if self._history else 0
            self._history.append((number, tuple(state), action, cost))
        return as_observations(self.state), -cost, False, False, {"usage": usage}

    def action_masks(self) -> Array:
        """Which actions the model's `allowed` allows now."""
        return np.array(self._slot.allowed(self.state))

    def asked_in(self, question: Callable[[], Any], observations: Array) -> Array:
        """What `question` gives while this environment is in each of these states."""
        before, answers = self.state, []
        try:
            for row in observations.astype(np.int64).tolist():
                self.state = before._make(row)
                answers.append(question())
        finally:
            self.state = before
        return np.array(answers)

    def _rendered(self, as_text: bool) -> Any:
        if not as_text:
            return self._frame()
        if not self._history:
            return f"start: {in_words(self.state)}\n"
        _, state, action, cost = self._history[-1]
        before, name = in_words(self.state._make(state)), self._slot.actions[action]
        return f"{before}: {name} (cost {cost:g}) -> {in_words(self.state)}\n"

    def _frame(self) -> Array:
        from aoi_gym.envs.rendering.series import render_frame

        first = self._history[0][0] if self._history else 0
        states = [*(state for _, state, _, _ in self._history), self.state]
        return render_frame(
            times=range(first, first + len(states)),
            series=dict(zip(self._slot.fields, zip(*states, strict=True), strict=True)),
            actions=[action for _, _, action, _ in self._history],
            action_names=self._slot.actions,
            labels=("time (slots)", "value"),
        )

    def _follow_generator(self) -> None:
        if self._seeded_by is not self.np_random:
            self._draw, self._seeded_by = Sampling(new_counter(self.np_random)), self.np_random


class ModelVectorEnv(_PlaysModel, BatchVectorEnv["ModelBatch"]):
    """`num_envs` copies of `ModelEnv`, with the trajectories that `SyncVectorEnv` gives.

    Args:
        num_envs: How many.
        model: The one that they share.
        settings: `max_episode_steps` and `autoreset_mode`, as for `PreemptionVectorEnv`.
    """

    def __init__(
        self, num_envs: int = 1, model: Model | str = "energy-harvesting", **settings: Any
    ) -> None:
        from aoi_gym.problems.model.batch import ModelBatch  # it loads numba

        if (count := whole_number("num_envs", num_envs)) > MAX_ENVS:
            raise LimitError(f"num_envs may be at most {MAX_ENVS:,}, got {count:,}; make fewer")
        super().__init__(ModelBatch(_chosen(model), count), **settings)

    def _in_force(self) -> Model:
        return self._batch.model


class ExactModelVectorEnv(ModelVectorEnv):
    """Shows the states themselves, which a function of the state is given."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._batch.is_exact = True


def in_words(state: State) -> str:
    return ", ".join(f"{field}={value}" for field, value in state._asdict().items())


def _chosen(model: Any) -> Model:
    if isinstance(model, str):
        return shipped_class(model)()
    if isinstance(model, Mapping):  # from a stored spec
        return stored_model(model)
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"the model {model.__name__} is a class; pass {model.__name__}()")
    if not isinstance(model, Model):
        raise TypeError(f"model must be an aoi_gym.Model or a shipped one's name, got {model!r}")
    return model


__getattr__ = moved_names(__name__)
