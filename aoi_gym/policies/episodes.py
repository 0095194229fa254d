"""A model with memory, played on many copies of a problem at once, each with its own memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_gym.policies.training_env import Frames, Gate, Stage
from aoi_gym.support.arrays import Array

# From the inputs, their bare observations and the carried state: the answers, and the new state.
Answer = Callable[[Any, Array, Any], tuple[Array, Any]]


class Episodes:
    """Call it with each slot's bare observations, one a copy, from the reset on."""

    def __init__(self, stages: Sequence[Stage], answer: Answer) -> None:
        self._stages, self._answer = stages, answer
        self._kept: dict[int, Array] = {}  # by stage: a gate's waits, or the frames
        self._state: Any = None

    @property
    def carries_state(self) -> bool:
        return self._state is not None

    def __call__(self, observations: Array) -> Array:
        """A copy whose gate does not ask the model gets the answer 1, as in `DecisionSteps`."""
        count = len(observations)
        inputs, copies = observations, np.arange(count)
        for place, stage in enumerate(self._stages):
            if isinstance(stage, Gate):
                is_asked = self._pass_gate(place, stage, observations)
                inputs, copies = inputs[is_asked], copies[is_asked]
                if len(copies) == 0:
                    return np.ones(count)
            elif isinstance(stage, Frames):
                inputs = self._stack(place, stage, inputs, copies)
            else:
                inputs = stage(inputs)
        if len(copies) == count:
            answers, self._state = self._answer(inputs, observations, self._state)
            return answers
        answers = np.ones(count)
        answers[copies], state = self._answer(
            inputs, observations[copies], _part(self._state, copies)
        )
        _put_back(self._state, state, copies)
        return answers

    def _pass_gate(self, place: int, gate: Gate, observations: Array) -> Array:
        # A reset's observation is always shown.
        waited = self._kept.setdefault(place, np.full(len(observations), gate.patience))
        waited += 1
        is_busy, has_arrival = observations[:, 1] > 0, observations[:, 3] > 0
        is_asked = (waited >= gate.patience) | has_arrival & (
            is_busy | (not gate.takes_idle_arrivals)
        )
        waited[is_asked] = 0
        return is_asked

    def _stack(self, place: int, frames: Frames, inputs: Array, copies: Array) -> Array:
        if place not in self._kept:
            first = 0 * inputs if frames.zero_padded else inputs
            self._kept[place] = np.stack([first] * frames.count, axis=1)
        kept = self._kept[place]
        kept[copies] = np.concatenate((kept[copies, 1:], inputs[:, None]), axis=1)
        if frames.joined:
            return np.concatenate(list(kept[copies].swapaxes(0, 1)), axis=-1)
        return kept[copies]


def _part(state: Any, copies: Array) -> Any:
    """Of a recurrent network's arrays, which are by layer, copy and unit."""
    if state is not None and not all(np.ndim(array) == 3 for array in state):
        raise ValueError("this model's state cannot be split among copies; give in_order=True")
    return None if state is None else tuple(array[:, copies] for array in state)


def _put_back(state: Any, part: Any, copies: Array) -> None:
    for array, new in zip(state or (), part or (), strict=True):
        array[:, copies] = new
