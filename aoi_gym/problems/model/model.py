"""`Model`: a variant of the problem, written as one slot."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from aoi_gym.problems.model.draws import Draw
from aoi_gym.problems.model.identity import behaviour_digest, settings_of, source_digest
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.checks import real_number

STORED_VERSION = 1
SHIPPED = {
    "update-or-wait": "UpdateOrWait",
    "multi-packet": "MultiPacket",
    "hybrid-arq": "HybridARQ",
    "gilbert-elliott": "GilbertElliott",
    "energy-harvesting": "EnergyHarvesting",
    "incorrect-information": "IncorrectInformation",
    "sensor": "Sensor",
    "single-packet-queues": "SinglePacketQueues",
}


class Model(ABC):
    """Subclass it, and write `start`, `actions`, `step` and `cost`. It may be a dataclass.

    Two models are equal if their classes' names, their settings and their prices are.

    Attributes:
        start: The first state: a named tuple of integers.
        actions: Their names. An action is an index into these.
        unbounded: The fields that can grow without end. The exact tools cap these, and the
            environment does not.
        baselines: Optional policies by name. The best has the score 0. By default they are the
            constant actions.
        one_state_at_a_time: Set it to True to have every slot played by a plain call of `step`.
            That is slower, and gives the same results.
    """

    if TYPE_CHECKING:  # a subclass may give each as an attribute or as a property

        @property
        def start(self) -> Any: ...
        @property
        def actions(self) -> Sequence[str]: ...
        @property
        def unbounded(self) -> Sequence[str]: ...
        @property
        def baselines(self) -> Mapping[str, Any] | None: ...

    else:
        unbounded = ()
        baselines = None

    one_state_at_a_time = False
    _usage_price = 0.0

    @abstractmethod
    def step(self, state: Any, action: int, draw: Draw) -> Any:
        """The next state. It must depend on its arguments and the model's settings alone."""

    @abstractmethod
    def cost(self, state: Any, action: int) -> float:
        """That of the slot which begins in `state`."""

    def usage(self, state: Any, action: int) -> float:
        """What a budget limits, or a price charges. It may not be negative."""
        return 0

    def allowed(self, state: Any, action: int) -> bool:
        """The first allowed action is played in place of one that is not. Allow at least one."""
        return True

    allowed.allows_all = True  # type: ignore[attr-defined]

    @property
    def usage_price(self) -> float:
        """What `with_price` has set; else 0."""
        return self._usage_price

    def with_price(self, price: float) -> Self:
        """A copy whose slots also cost `price` times their usage, in every tool."""
        if not 0 <= (checked := real_number("price", price)) < math.inf:
            raise ValueError(f"price must be 0 or more, and finite; got {price}")
        if checked:
            require_usage(self, "a price")
        priced = object.__new__(type(self))
        slotted = [
            name for owner in type(self).__mro__ for name in vars(owner).get("__slots__", ())
        ]
        held = {name: getattr(self, name) for name in slotted} | vars(self)
        for name, value in (held | {"_usage_price": checked}).items():
            object.__setattr__(priced, name, value)  # it may be frozen
        return priced

    def to_dict(self) -> dict[str, Any]:
        """Its stored form. That names the model and recognises it, and holds none of its code."""
        slot = Slot(self.with_price(0))
        name, settings = self._identity()
        return {
            "model": name,
            "version": STORED_VERSION,
            "with": settings,
            "price": self.usage_price,
            "start": slot.start._asdict(),
            "actions": list(slot.actions),
            "baselines": list(self.baselines or ()),
            "behaviour": behaviour_digest(slot),
            "source": None if name in SHIPPED else source_digest(type(self)),
        }

    def stored_in_spec(self) -> dict[str, Any]:
        """What `env.spec.to_json()` writes for it."""
        if not is_shipped(self):
            raise TypeError(
                f"{self} is a model of your own, and a stored spec holds no code; give it an id "
                "with gym.register, whose entry_point is a function of yours that makes it"
            )
        return self.to_dict()

    def _identity(self) -> tuple[str, dict[str, Any]]:
        name = type(self).__name__
        if is_shipped(self):
            name = next(short for short, long in SHIPPED.items() if long == name)
        return name, settings_of(self)

    def __init_subclass__(cls, **keywords: Any) -> None:
        # A dataclass leaves these alone only if the class has them itself. Its own would ignore
        # the price, and fail to hash a dict of chances.
        super().__init_subclass__(**keywords)
        for name in ("__eq__", "__hash__"):
            if vars(cls).get(name) is None:
                setattr(cls, name, getattr(Model, name))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return (self._identity(), self.usage_price) == (other._identity(), other.usage_price)

    def __hash__(self) -> int:
        name, settings = self._identity()
        return hash((name, *sorted(settings.items()), self.usage_price))

    def __str__(self) -> str:
        name, settings = self._identity()
        listed = ", ".join(f"{key}={value}" for key, value in settings.items())
        price = f" at the price {self.usage_price:g}" if self.usage_price else ""
        return f"{SHIPPED.get(name, name)}({listed}){price}"


def label_of(model: Model) -> str:
    """One line for a message, even if the model prints as many, as learned rules do."""
    return Model.__str__(model) if "\n" in (text := str(model)) else text


def is_shipped(model: Model) -> bool:
    return type(model).__module__.startswith("aoi_gym.models.")


def has_usage(model: Model) -> bool:
    return type(model).usage is not Model.usage


def require_usage(model: Model, purpose: str) -> None:
    if not has_usage(model):
        raise ValueError(
            f"{purpose} needs a usage, and {type(model).__name__} has none; give it a method "
            "usage(self, state, action)"
        )
