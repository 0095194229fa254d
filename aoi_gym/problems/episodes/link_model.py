"""A `Link` as a `Model`, so that one set of tools gives the episodes and values of both."""

from typing import Any, NamedTuple

from aoi_gym.exact.chain.mdp import SlotChances
from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.problems.model.draws import Draw
from aoi_gym.problems.model.model import Model
from aoi_gym.transition import advance

BEFORE_RESET = -1  # the start's arrival. Its one slot costs nothing, and draws the first arrival.


class Seen(NamedTuple):
    age: int
    remaining: int
    size: int
    arrival: int


class WithHidden(NamedTuple):
    """For a link with gaps or a buffer. The further fields are 0 in a slot with an arrival."""

    age: int
    remaining: int
    size: int
    arrival: int
    waited: int
    held: int
    held_size: int


class LinkModel(Model):
    actions = ("skip", "switch")
    unbounded = ("age",)

    def __init__(self, link: Link) -> None:
        self.link, self._buffer, self._price = link, link.buffer, link.price
        self._penalty = None if link.penalty == "age" else Penalty.of(link.penalty)
        chances = SlotChances.of(link)
        self._first = dict(zip(chances.arrivals.tolist(), chances.first.tolist(), strict=True))
        self._sizes = dict(zip(chances.arrivals[1:].tolist(), chances.shown.tolist(), strict=True))
        self._hazard, self._ends = chances.hazard.tolist(), chances.ends.tolist()
        self._loss = link.loss

    @property
    def start(self) -> Any:
        seen = (self.link.min_size, 0, 0, BEFORE_RESET)
        is_all_seen = self.link.gaps is None and not self._buffer
        return Seen(*seen) if is_all_seen else WithHidden(*seen, 0, 0, 0)

    def allowed(self, state: Any, action: int) -> bool:
        return action == 0 or state.arrival > 0

    def step(self, state: Any, action: int, draw: Draw) -> Any:
        if state.arrival == BEFORE_RESET:
            return state._replace(arrival=draw.choice(self._first))
        then, sends = self._advanced(state, action, secret=0)
        # A secret shows only as its update ends, so drawing it anew each slot is the same.
        if sends and draw.chance(self._ends[left := then[1] + 1]):
            then = self._advanced(state, action, 2 * (left - 1) + draw.chance(self._loss))[0]
        waited = state[4] if len(self._hazard) > 1 else 0
        if draw.chance(self._hazard[waited]):
            following = (*then[:3], draw.choice(self._sizes), 0, 0, 0)
        else:
            waited += len(self._hazard) > 1
            following = (*then[:3], 0, waited, then[4], then[5] if then[4] else 0)
        return state._make(following[: len(state)])

    def cost(self, state: Any, action: int) -> float:
        if state.arrival == BEFORE_RESET:
            return 0
        penalty = state.age if self._penalty is None else float(self._penalty.at(state.age))
        return penalty + (self._price and self._price * self._advanced(state, action, 0)[1])

    def _advanced(self, state: Any, action: int, secret: int) -> tuple[Any, bool]:
        """The link's next state, and whether the slot sends."""
        held, held_size = state[5:] or (0, 0)
        now = (state.age, state.remaining, state.size, secret, held, held_size, secret)
        then, _, _, sends = advance(now, state.arrival, secret, action == 1, self._buffer)
        return then, sends

    def __str__(self) -> str:
        return str(self.link)
