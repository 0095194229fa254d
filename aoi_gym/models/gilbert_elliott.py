from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aoi_gym import Draw, Model

WAIT, SEND = range(2)


class State(NamedTuple):
    age: int
    was_good: int  # the channel, when the sender last saw it
    since: int  # how many slots ago that was


@dataclass
class GilbertElliott(Model):
    """Send a fresh one-slot update, which gets through if the channel is good, or wait.

    After the Gilbert-Elliott channel, which is good or bad in runs.

    Attributes:
        stay_good, stay_bad: The chances that the channel is the same in the next slot.
        sensing: Whether the sender learns each slot's channel, or only that of slots that send.
    """

    stay_good: float = 0.9
    stay_bad: float = 0.8
    sensing: bool = True

    start = State(age=1, was_good=1, since=1)
    actions = ("wait", "send")
    unbounded = ("age", "since")

    def __post_init__(self) -> None:
        if not (0 <= self.stay_good <= 1 and 0 <= self.stay_bad < 1):
            raise ValueError(
                "stay_good and stay_bad must be between 0 and 1, and stay_bad below 1; "
                f"got {self.stay_good} and {self.stay_bad}"
            )

    @property
    def baselines(self) -> dict[str, Callable[[State], Any]]:
        # Sending with the chance q costs about 1 / (q * good_share) + q * price. This is the best.
        chance = max(self.good_share * self.usage_price, 1) ** -0.5
        return {
            "always_send": lambda state: SEND,
            "at_random": lambda state: {SEND: chance, WAIT: 1 - chance},
        }

    @property
    def good_share(self) -> float:
        """Of all slots, in the long run."""
        return (1 - self.stay_bad) / (2 - self.stay_good - self.stay_bad)

    def step(self, state: State, action: int, draw: Draw) -> State:
        if action == WAIT and not self.sensing:
            return State(state.age + 1, state.was_good, state.since + 1)
        is_good = draw.chance(self.chance_of_good(state))
        delivered = action == SEND and is_good
        return State(1 if delivered else state.age + 1, int(is_good), 1)

    def chance_of_good(self, state: State) -> float:
        memory = (self.stay_good + self.stay_bad - 1) ** state.since
        return self.good_share + (state.was_good - self.good_share) * memory

    def cost(self, state: State, action: int) -> float:
        return state.age

    def usage(self, state: State, action: int) -> float:
        return action == SEND
