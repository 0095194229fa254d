"""`Fleet`: any models, many times over."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import groupby, islice
from typing import Any

from aoi_gym.problems.model.model import Model, label_of
from aoi_gym.problems.model.slot import Slot
from aoi_gym.problems.model.stored import stored_model
from aoi_gym.support.checks import real_number, whole_number
from aoi_gym.support.errors import LimitError

MAX_MEMBERS, MAX_DISTINCT = 100_000, 1000
_MOST_NAMED = 3


class Fleet:
    """Members that draw independently, and share a few channels. The cost is the sum of theirs.

    Action 0 rests. In one slot, at most `channels` members take another action.

    Args:
        members: Any `Model`s with the same fields and actions.
        channels: How many may act at once.
        weights: Of their costs; by default all 1.

    Attributes:
        members, channels, weights: As they were given.

    Raises:
        ValueError, TypeError: An argument is wrong; the message names it.
        LimitError: There are over 100,000 members, or over 1,000 different ones.
    """

    def __init__(
        self, members: Iterable[Model], channels: int = 1, weights: Iterable[float] | None = None
    ) -> None:
        if not isinstance(members, Iterable):
            raise TypeError(f"members must be a list of models, such as [{members}] * 10")
        self.members = tuple(islice(members, MAX_MEMBERS + 1))
        if len(self.members) > MAX_MEMBERS:
            raise LimitError(f"a fleet may have {MAX_MEMBERS:,} members, and got more; give fewer")
        if not self.members:
            raise ValueError("members is empty; give at least one")
        self.channels = whole_number("channels", channels)
        self.weights = _checked_weights(weights, len(self.members))
        self._models, self._model_of = _distinct(self.members)
        _require_alike(self._models)

    def __len__(self) -> int:
        return len(self.members)

    def groups(self) -> tuple[list[tuple[Model, float]], list[int]]:
        """Each different model and weight, and the place of each member's among them."""
        places: dict[tuple[int, float], int] = {}
        pairs = zip(self._model_of, self.weights, strict=True)
        group_of = [places.setdefault(pair, len(places)) for pair in pairs]
        return [(self._models[model], weight) for model, weight in places], group_of

    def to_dict(self) -> dict[str, Any]:
        """Its stored form. Neighbours that are equal stand once, with their count."""
        forms, members = [model.to_dict() for model in self._models], []
        for (model, weight), run in groupby(zip(self._model_of, self.weights, strict=True)):
            members.append({"member": forms[model], "weight": weight, "count": len(list(run))})
        return {"members": members, "channels": self.channels}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Fleet":
        """The fleet whose `to_dict` this is."""
        members, weights = list[Model](), list[float]()
        for entry in data["members"]:
            count = checked_count("count", entry["count"], len(members))
            members += [stored_model(entry["member"])] * count
            weights += [entry["weight"]] * count
        return cls(members, data["channels"], weights)

    def stored_in_spec(self) -> dict[str, Any]:
        """What `env.spec.to_json()` writes for it."""
        for model in self._models:
            model.stored_in_spec()  # it raises for a user's own
        return self.to_dict()

    def _identity(self) -> tuple[Any, ...]:
        return self._models, self._model_of, self.weights, self.channels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fleet) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __str__(self) -> str:
        groups, group_of = self.groups()
        parts = [
            f"{count} of {label_of(groups[group][0])}"
            + f" weight={groups[group][1]:g}" * (groups[group][1] != 1)
            for group, count in Counter(group_of).items()
        ]
        if len(parts) > _MOST_NAMED + 1:
            mark = hash((self.weights, self._model_of, *map(_plain_hash, self._models))) % 16**6
            parts[_MOST_NAMED:] = [f"{len(parts) - _MOST_NAMED} more kinds ({mark:06x})"]
        return f"{' + '.join(parts)} on {self.channels} channel{'s' * (self.channels > 1)}"

    def __repr__(self) -> str:
        return f"<Fleet: {self}>"


def checked_count(name: str, value: Any, so_far: int = 0) -> int:
    if so_far + (count := whole_number(name, value)) > MAX_MEMBERS:
        raise LimitError(f"a fleet may have {MAX_MEMBERS:,} members, and {name} is {count:,}")
    return count


def require_fleet(fleet: Any) -> Fleet:
    if not isinstance(fleet, Fleet):
        raise TypeError(f"this needs an aoi_gym.Fleet, got {fleet!r}")
    return fleet


def _plain_hash(model: Model) -> int:
    """The same in every process, unlike that of a text."""
    return zlib.crc32(str(model).encode())


def _checked_weights(weights: Iterable[float] | None, count: int) -> tuple[float, ...]:
    if weights is None:
        return (1.0,) * count
    given = list(islice(weights, count + 1)) if isinstance(weights, Iterable) else []
    if len(given) != count:
        raise ValueError(f"weights must list one for each of the {count:,} members")
    checked = tuple(real_number("a weight", weight) for weight in given)
    if bad := [weight for weight in checked if not 0 < weight < math.inf]:
        raise ValueError(f"a weight must be above 0, and finite; got {bad[0]}")
    return checked


def _distinct(members: tuple[Any, ...]) -> tuple[tuple[Model, ...], tuple[int, ...]]:
    """The different models, and the place of each member among them."""
    places, by_id = dict[Model, int](), dict[int, int]()
    for member in members:
        if id(member) not in by_id:
            if not isinstance(member, Model):
                raise TypeError(
                    f"a member must be an aoi_gym.Model, got {member!r}; for links, use "
                    "MultiSourceLink"
                )
            by_id[id(member)] = places.setdefault(member, len(places))
            if len(places) > MAX_DISTINCT:
                raise LimitError(
                    f"a fleet may have {MAX_DISTINCT:,} different members, since each is solved "
                    "alone; round their settings, so that more are equal"
                )
    return tuple(places), tuple(by_id[id(member)] for member in members)


def _require_alike(models: tuple[Model, ...]) -> None:
    first, *others = map(Slot, models)
    require_a_choice(first)
    for other in others:
        if (other.fields, other.actions) != (first.fields, first.actions):
            raise ValueError(
                f"members need the same fields and actions, but {first.model} has {first.fields} "
                f"and {first.actions}, and {other.model} {other.fields} and {other.actions}"
            )


def require_a_choice(slot: Slot) -> None:
    if len(slot.actions) < 2:
        raise ValueError(f"{slot.model} has one action; give it a first that rests, and another")
