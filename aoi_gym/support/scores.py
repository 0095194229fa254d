"""What `gap` and `score` mean, for every result on every kind of problem."""

import math
import warnings
from abc import ABC, abstractmethod
from typing import NamedTuple

from aoi_gym.support.errors import AccuracyWarning


class Estimate(NamedTuple):
    cost: float
    error: float = 0.0

    def above(self, optimum: "Estimate") -> float:
        """0 if the two cannot be told apart."""
        excess = 0.0 if self.cost == optimum.cost else self.cost - optimum.cost
        return 0.0 if abs(excess) <= self.error + optimum.error < math.inf else excess


def gap_of(excess: float, optimum: float) -> float:
    if optimum:
        return excess / abs(optimum)
    return math.copysign(math.inf, excess) if excess else 0.0


def score_of(excess: float, room: float) -> float | None:
    """`room` is the base's own excess."""
    return 1 - excess / room if 0 < room < math.inf else None


class Compared(ABC):
    """A result that is set beside the optimum and the base."""

    @abstractmethod
    def _own(self) -> Estimate: ...

    @abstractmethod
    def _optimum(self) -> Estimate: ...

    @abstractmethod
    def _base(self) -> Estimate: ...

    @property
    def optimal_cost(self) -> float:
        """The least average cost that any policy has on the problem, with no budget."""
        return self._optimum().cost

    @property
    def gap(self) -> float:
        """The cost above the optimum, as a share of that. Over an optimum of 0 it is `inf`."""
        return gap_of(self._excess, self.optimal_cost)

    @property
    def score(self) -> float | None:
        """1 is optimal, and 0 the problem's base. None if that is optimal too, or infinite."""
        return score_of(self._excess, self._base().above(self._optimum()))

    @property
    def _excess(self) -> float:
        own, optimum = self._own(), self._optimum()
        excess = own.above(optimum)
        if excess < -10 * (own.error + optimum.error) - 1e-9 * abs(optimum.cost):
            warnings.warn(
                f"this policy costs {own.cost:.7g}, which is less than the optimum that was found, "
                f"{optimum.cost:.7g}. One of the two is wrong, and so are the gap and the score; "
                "check both with simulate",
                AccuracyWarning,
                stacklevel=3,
            )
        return excess
