from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from aoi_gym import Draw, Model

WAIT, UPDATE = range(2)


class State(NamedTuple):
    age: int
    elapsed: int  # slots that the update in flight has taken; 0 if there is none
    until_ack: int  # slots until the sender hears of the last delivery


@dataclass
class UpdateOrWait(Model):
    """A free sender waits, or starts a fresh update that cannot be preempted.

    After Sun, Uysal-Biyikoglu, Yates, Koksal and Shroff, "Update or Wait: How to Keep Your Data
    Fresh". The usage is 1 in the slot that starts an update.

    Attributes:
        delays: {slots: chance} for an update. The sender does not see the draw.
        ack_delays: {slots: chance} from a delivery until the sender is free.
    """

    delays: Mapping[int, float] = field(default_factory=lambda: {1: 0.8, 21: 0.2})
    ack_delays: Mapping[int, float] = field(default_factory=lambda: {0: 1})

    start = State(age=1, elapsed=0, until_ack=0)
    actions = ("wait", "update")
    unbounded = ("age",)

    def __post_init__(self) -> None:
        self.delays = distribution("delays", self.delays, least=1)
        self.ack_delays = distribution("ack_delays", self.ack_delays, least=0)

    @property
    def baselines(self) -> dict[str, Callable[[State], int]]:
        return {"zero_wait": lambda state: UPDATE}

    def step(self, state: State, action: int, draw: Draw) -> State:
        if state.until_ack > 0:
            return State(state.age + 1, 0, state.until_ack - 1)
        if state.elapsed == 0 and action == WAIT:
            return State(state.age + 1, 0, 0)
        elapsed = state.elapsed + 1
        this_long = sum(chance for slots, chance in self.delays.items() if slots >= elapsed)
        if draw.chance(self.delays.get(elapsed, 0) / this_long):
            return State(elapsed, 0, draw.choice(self.ack_delays))
        return State(state.age + 1, elapsed, 0)

    def cost(self, state: State, action: int) -> float:
        return state.age

    def usage(self, state: State, action: int) -> float:
        return action == UPDATE and state.elapsed == 0 and state.until_ack == 0


def distribution(name: str, chances: Mapping[int, float], least: int) -> dict[int, float]:
    """Checked, and with integer keys, which JSON and TOML give as text."""
    if isinstance(chances, Mapping) and all(str(slots).isdecimal() for slots in chances):
        found = {int(slots): chance for slots, chance in chances.items()}
        if abs(sum(found.values()) - 1) < 1e-9 and min(found) >= least and min(found.values()) >= 0:
            return found
    raise ValueError(
        f"{name} must be {{slots: chance}}, with whole slots of at least {least} and chances that "
        f"sum to 1; got {chances}"
    )
