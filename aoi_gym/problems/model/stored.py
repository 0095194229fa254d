"""From a model's stored form back to a model, without running any of the user's code."""

import inspect
import warnings
from collections import namedtuple
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any, NoReturn, Self

from aoi_gym.problems.model.identity import keywords_from
from aoi_gym.problems.model.model import SHIPPED, STORED_VERSION, Model, label_of
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.checks import one_of, real_number
from aoi_gym.support.files import NewerFormat


class StoredModel(Model):
    """Stands for a user's model in a stored run. Its agent can act, but nothing can be played."""

    def __init__(self, data: Mapping[str, Any]) -> None:
        self._data = dict(data)
        self._usage_price = real_number("price", data["price"])
        self._name, self._settings = str(data["model"]), dict(data["with"])
        self._start = namedtuple("State", data["start"])(**data["start"])

    @property
    def start(self) -> Any:
        return self._start

    @property
    def actions(self) -> tuple[str, ...]:
        return tuple(self._data["actions"])

    @property
    def baselines(self) -> dict[str, Any] | None:
        return dict.fromkeys(self._data["baselines"]) or None

    def step(self, state: Any, action: int, draw: Any) -> NoReturn:
        self.refuse()

    def cost(self, state: Any, action: int) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        raise ValueError(
            f"{self} is a model of your own, and stored files never run code; name it again with "
            f"--model FILE.py:{self._name}, or with model= in Python"
        )

    def with_price(self, price: float) -> Self:
        return type(self)(self._data | {"price": price})

    def to_dict(self) -> dict[str, Any]:
        return dict(self._data)

    def _identity(self) -> tuple[str, dict[str, Any]]:
        return self._name, self._settings

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredModel, (self._data,)


def require_code(model: Model) -> Model:
    if isinstance(model, StoredModel):
        model.refuse()
    return model


def shipped_class(name: str) -> type[Model]:
    """By its name on the command line, or by its class's."""
    long = name if name in SHIPPED.values() else SHIPPED[one_of("model", name, SHIPPED)]
    return resolve_name(f"aoi_gym.models:{long}")


def made(model_class: type[Model], keywords: Mapping[str, Any]) -> Model:
    """The model, or an error that names the wrong or missing setting."""
    parameters, name = inspect.signature(model_class).parameters, model_class.__name__
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in keywords:
            if not parameters:
                raise ValueError(f"{name} has no settings, so it cannot take {key}; leave it out")
            one_of(f"setting of {name}", key, parameters)
    try:
        inspect.signature(model_class).bind(**keywords)
    except TypeError as error:
        raise ValueError(f"{name} is {error}; give it with --with NAME=VALUE") from None
    return model_class(**keywords)


def stored_model(data: Mapping[str, Any]) -> Model:
    if data["version"] > STORED_VERSION:
        raise NewerFormat(
            f"its model has version {data['version']}, and this aoi-gym reads {STORED_VERSION}; "
            "upgrade aoi-gym"
        )
    stored = StoredModel(data)
    if data["model"] not in SHIPPED:
        return stored
    model_class = shipped_class(data["model"])
    model = made(model_class, keywords_from(data["with"], model_class)).with_price(data["price"])
    warn_if_changed(stored, model)
    return model


def require_same_form(earlier: Any, slot: Slot) -> None:
    other = Slot(earlier) if isinstance(earlier, Model) else None
    if other is None or (other.fields, other.actions) != (slot.fields, slot.actions):
        raise ValueError(
            f"this was made for {earlier}, whose fields or actions are not those of "
            f"{slot.model}; use it on its own problem"
        )


def warn_if_changed(earlier: Any, model: Model) -> None:
    """`earlier` is the problem that a run or a policy was made for."""
    if earlier is model:
        return
    if earlier != model:
        message = f"this was made for {label_of(earlier)}, and is used on {label_of(model)}"
        warnings.warn(message, stacklevel=3)
        return
    before, now = earlier.to_dict(), model.to_dict()
    sources = {before["source"], now["source"]} - {None}
    if before["behaviour"] != now["behaviour"] or len(sources) > 1:
        warnings.warn(
            f"the code of {model} has changed since this was made for it, so earlier figures may "
            "not hold",
            stacklevel=3,
        )
