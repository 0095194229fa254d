"""`AoIModel-v0`, scalar and vector."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.draws import new_counter
from aoi_gym.envs.batched import BatchVectorEnv, ChangesProblem, Shell, checked_render_mode
from aoi_gym.envs.callers import warn_of_a_stray_problem
from aoi_gym.envs.rendering.history import WINDOW
from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.actors import as_actions
from aoi_gym.problems.model.draws import Sampling
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.problems.model.stored import require_code, shipped_class, stored_model
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import LimitError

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
    An index into the model's `actions`.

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
        action = int(action)
        self.state, cost, usage = slot.play(state, action, self._draw)
        if self.render_mode:
            number = self._history[-1][0] + 1 if self._history else 0
            self._history.append((number, tuple(state), action, cost))
        return as_observations(self.state), -cost, False, False, {"usage": usage}

    def action_masks(self) -> Array:
        """A model allows every action in every state."""
        return np.ones(len(self._slot.actions), bool)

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


class ModelBatch:
    """Copies of a model that step together."""

    is_exact = False

    def __init__(self, model: Model, count: int) -> None:
        if count > MAX_ENVS:
            raise LimitError(f"num_envs may be at most {MAX_ENVS:,}, got {count:,}; make fewer")
        self._slot, self.all = Slot(model), np.ones(count, bool)
        self._states = [self._slot.start] * count
        self._draws = [Sampling(0) for _ in range(count)]

    @property
    def model(self) -> Model:
        return self._slot.model

    def use(self, model: Model) -> None:
        self._slot = Slot(model)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_states": list(map(tuple, self._states))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self._states = list(map(self._slot.state_type._make, self._states))

    def spaces(self) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
        return spaces_of(self._slot)

    def seed(self, env: int, rng: np.random.Generator) -> None:
        self._draws[env] = Sampling(new_counter(rng))

    reseed = seed  # no draw is made ahead of its slot

    def restart(self, chosen: Array) -> None:
        require_code(self._slot.model)
        for env in np.flatnonzero(chosen):
            self._states[env] = self._slot.start

    def step(self, actions: Any, chosen: Array) -> tuple[Array, dict[str, Array]]:
        slot, states, count = self._slot, self._states, len(self.all)
        checked = as_actions(actions, count, len(slot.actions), action_meanings(slot)).tolist()
        costs, usage = [0.0] * count, [0.0] * count
        for env in np.flatnonzero(chosen).tolist():
            played = slot.play(states[env], checked[env], self._draws[env])
            states[env], costs[env], usage[env] = played
        return np.array(costs), {"usage": np.array(usage)}

    def observations(self) -> Array:
        return np.array(self._states) if self.is_exact else as_observations(self._states)

    def info(self) -> dict[str, Array]:
        return {"usage": np.zeros(len(self.all))}

    def masks(self) -> Array:
        return np.ones((len(self.all), len(self._slot.actions)), bool)

    def saved(self) -> Array:
        streams = np.array([(draw.key, draw.slot) for draw in self._draws], np.uint64)
        return np.column_stack((streams.view(np.int64), np.array(self._states, np.int64)))

    def restore(self, saved: Array) -> None:
        streams = saved[:, :2].astype(np.uint64).tolist()
        self._draws = [Sampling(key, slot) for key, slot in streams]
        self._states = list(map(self._slot.state_type._make, saved[:, 2:].tolist()))


class ModelVectorEnv(_PlaysModel, BatchVectorEnv[ModelBatch]):
    """`num_envs` copies of `ModelEnv`, with the trajectories that `SyncVectorEnv` gives.

    Args:
        num_envs: How many.
        model: The one that they share.
        settings: `max_episode_steps` and `autoreset_mode`, as for `PreemptionVectorEnv`.
    """

    def __init__(
        self, num_envs: int = 1, model: Model | str = "energy-harvesting", **settings: Any
    ) -> None:
        super().__init__(ModelBatch(_chosen(model), whole_number("num_envs", num_envs)), **settings)

    def _in_force(self) -> Model:
        return self._batch.model


class ExactModelVectorEnv(ModelVectorEnv):
    """Shows the states themselves, which a function of the state is given."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._batch.is_exact = True


def spaces_of(slot: Slot) -> tuple[gym.spaces.Box, gym.spaces.Discrete]:
    observations = gym.spaces.Box(-AGE_LIMIT, AGE_LIMIT, (len(slot.fields),), np.float32)
    return observations, gym.spaces.Discrete(len(slot.actions))


def as_observations(states: State | Sequence[State] | Array) -> Array:
    return np.maximum(np.minimum(np.array(states, np.float32), AGE_LIMIT), -AGE_LIMIT)


def action_meanings(slot: Slot) -> str:
    return " or ".join(f"{index} ({name})" for index, name in enumerate(slot.actions))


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
