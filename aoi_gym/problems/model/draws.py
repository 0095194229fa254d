"""The randomness of a model's slot: sampled in the environment, and branched in the exact tools."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from aoi_gym.draws import SIZE, one_uniform, uniform
from aoi_gym.support.errors import ModelError

Value = TypeVar("Value")

MAX_DRAWS = 200  # in one slot
ROUNDING = 1e-9  # by which chances may miss their range or their sum
_FLOATS = (float, int, np.integer)  # and what a float holds exactly
_BLOCK = 256  # slots whose random numbers are made at once
DRAW_STRIDE, SLOT_STRIDE = int(SIZE), int(SIZE) * 2**20 % 2**64


class Draw(ABC):
    """What `Model.step` gets all its randomness from. A draw may depend on an earlier one."""

    @abstractmethod
    def chance(self, p: float) -> bool:
        """True with the chance `p`."""

    @abstractmethod
    def choice(self, chances: Mapping[Value, float]) -> Value:
        """One of the keys of {value: chance}. The chances must sum to 1."""


class Sampling(Draw):
    """Each number is a hash of the key, the slot and the draw's place in the slot.

    So two policies meet the same luck in each slot, however many draws they needed before.
    """

    def __init__(self, key: int, slot: int = 0) -> None:
        self.key, self.slot, self._drawn = key, slot, 0
        self._first_slot = slot
        self._blocks: list[list[float]] = []  # by place in the slot

    def next_slot(self) -> None:
        self.slot += 1
        self._drawn = 0
        if self.slot - self._first_slot == _BLOCK:
            self._first_slot, self._blocks = self.slot, []

    def chance(self, p: float) -> bool:
        number = self._uniform()
        return bool(number < p) if 0 < p < 1 else _certain(p)

    def choice(self, chances: Mapping[Value, float]) -> Value:
        possible = _possible(chances)
        return possible[_picked(possible, self._uniform())][0]

    def _uniform(self) -> float:
        place = self._drawn
        self._drawn += 1
        if place == len(self._blocks):
            first = (self.key + self._first_slot * SLOT_STRIDE + place * DRAW_STRIDE) % 2**64
            counters = np.arange(_BLOCK, dtype=np.uint64) * np.uint64(SLOT_STRIDE)
            self._blocks.append(uniform(counters + np.uint64(first)).tolist())
        return self._blocks[place][self.slot - self._first_slot]


class Recording(Draw):
    """Gives what `Sampling` does for the slot whose numbers begin at `counter`, and notes it.

    Attributes:
        draws: For each draw, how many options it had and which came up. A 0 ends each slot.
        chances: Of all those options. That of a draw's last is infinite: it takes what is left.
        is_exact: Whether each chance was a float, and not such as a `Fraction`.
    """

    def __init__(self) -> None:
        self.counter, self.is_exact = 0, True
        self.draws: list[int] = []
        self.chances: list[float] = []

    def next_slot(self) -> None:
        self.draws.append(0)

    def chance(self, p: float) -> bool:
        number = self._uniform()
        answer = bool(number < p) if 0 < p < 1 else _certain(p)
        self.draws += 2, not answer
        self.chances += p, math.inf
        self.is_exact &= isinstance(p, _FLOATS)
        return answer

    def choice(self, chances: Mapping[Value, float]) -> Value:
        possible = _possible(chances)
        option = _picked(possible, self._uniform())
        self.draws += len(possible), option
        self.chances += [chance for _, chance in possible]
        self.is_exact &= isinstance(self.chances[-1], _FLOATS)
        self.chances[-1] = math.inf
        return possible[option][0]

    def _uniform(self) -> float:
        self.counter += DRAW_STRIDE
        return one_uniform(self.counter - DRAW_STRIDE)


class Branching(Draw):
    """Leads repeated calls of one step down each branch in turn.

    Attributes:
        weight: The chance of the draws that this call has made.
        answers: To this call's draws, by their place among the options.
        untried: The first answers of each branch that is left.
    """

    def __init__(self, answers: list[int] | None = None) -> None:
        self.weight, self._drawn, self.answers = 1.0, 0, answers or []
        self.untried: list[list[int]] = []

    def next_branch(self) -> bool:
        """False if there is none left."""
        if not self.untried:
            return False
        self.weight, self._drawn, self.answers = 1.0, 0, self.untried.pop()
        return True

    def chance(self, p: float) -> bool:
        if not 0 < p < 1:
            return _certain(p)
        place = self._drawn
        if place < len(self.answers):  # as `_answer` does, where the exact tools spend most
            self._drawn, answer = place + 1, self.answers[place]
        else:
            answer = self._answer(2)
        if answer:
            self.weight *= p
            return True
        self.weight *= 1 - p
        return False

    def choice(self, chances: Mapping[Value, float]) -> Value:
        possible = _possible(chances)
        value, chance = possible[self._answer(len(possible)) % len(possible)]
        self.weight *= chance
        return value

    def _answer(self, options: int) -> int:
        place, answers = self._drawn, self.answers
        self._drawn = place + 1
        if place < len(answers):
            return answers[place]
        if place >= MAX_DRAWS:
            raise ModelError(
                f"it makes over {MAX_DRAWS} draws in one slot; replace a loop of draws by one "
                "draw.choice"
            )
        for other in range(1, options):
            self.untried.append([*answers, other])
        answers.append(0)
        return 0


def _picked(possible: list[tuple[Value, float]], left: float) -> int:
    for option, (_, chance) in enumerate(possible):
        left -= chance
        if left < 0:
            return option
    return len(possible) - 1


def _certain(p: Any) -> bool:
    if not -ROUNDING <= p <= 1 + ROUNDING:
        raise ModelError(f"draw.chance got {p}; a chance must be between 0 and 1")
    return bool(p >= 1)


def _possible(chances: Mapping[Value, float]) -> list[tuple[Value, float]]:
    if not hasattr(chances, "items"):
        raise ModelError(f"draw.choice got {chances!r}; give it {{value: chance}}")
    total = sum(chances.values())
    if not abs(total - 1) <= ROUNDING or min(chances.values()) < -ROUNDING:
        raise ModelError(
            f"the chances of draw.choice({dict(chances)}) sum to {total:.10g}; they must sum to "
            "1, and none may be negative"
        )
    return [(value, chance / total) for value, chance in chances.items() if chance > 0]
