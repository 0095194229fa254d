"""What tells one model from another, as plain data: its settings, and digests of its code."""

import ast
import dataclasses
import hashlib
import inspect
import math
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from aoi_gym.problems.model.slot import Slot

_DECLARATIONS = ("start", "actions", "unbounded", "baselines", "one_state_at_a_time")
_DIGESTED_STATES = 64


def settings_of(model: Any) -> dict[str, Any]:
    """A number or a flag stays as it is. Anything else becomes the text of a Python literal."""
    if dataclasses.is_dataclass(model):
        names = [field.name for field in dataclasses.fields(model) if field.init]
    else:
        names = [name for name in vars(model) if not name.startswith("_")]
    settings = {}
    for name in names:
        if name not in _DECLARATIONS:
            value = _literal(getattr(model, name))
            is_number = isinstance(value, int) or (
                isinstance(value, float) and math.isfinite(value)
            )
            settings[name] = value if is_number else repr(value)
    return settings


def keywords_from(settings: Mapping[str, Any], model_class: type) -> dict[str, Any]:
    """Those settings that the class takes and that can be read back. No code is run."""
    keywords, accepted = {}, inspect.signature(model_class).parameters
    for name, value in settings.items():
        with suppress(ValueError, SyntaxError):
            if name in accepted and value in ("inf", "-inf"):
                keywords[name] = float(value)
            elif name in accepted:
                keywords[name] = ast.literal_eval(value) if isinstance(value, str) else value
    return keywords


class _Named:
    """Stands for an object whose `repr` would hold its address."""

    def __init__(self, value: object) -> None:
        self._name = getattr(value, "__name__", type(value).__name__)

    def __repr__(self) -> str:
        return f"<{self._name}>"


def _literal(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {_literal(key): _literal(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(map(_literal, value))
    return _Named(value) if " at 0x" in repr(value) else value


def behaviour_digest(slot: Slot) -> str:
    """Of the first states' outcomes and costs, so that it also sees helpers and globals."""
    states, seen, facts = [slot.start], {slot.start}, list[object]([slot.fields, slot.actions])
    for state in islice(states, _DIGESTED_STATES):  # the list grows meanwhile
        for action in range(len(slot.actions)):
            facts.append([f"{number:.9g}" for number in slot.cost_and_usage(state, action)])
            for following, chance in sorted(slot.outcomes(state, action).items()):
                checked = slot.next_state(following, state, action)
                facts.append((tuple(checked), f"{chance:.9g}"))
                if checked not in seen:
                    seen.add(checked)
                    states.append(checked)
    return _digest(repr(facts))


@lru_cache(maxsize=64)
def source_digest(model_class: type) -> str | None:
    """Comments and layout do not count. None if the class is not from a file."""
    try:
        return _digest(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(model_class)))))
    except (OSError, TypeError, SyntaxError):
        return None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
