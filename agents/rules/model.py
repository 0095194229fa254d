"""`LearnedModel`: learned rules as an `aoi_gym.Model`."""

import hashlib
import json
from collections import namedtuple
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from agents.rules import stored
from agents.rules.costs import cost_of
from agents.rules.fitting import Rules
from agents.rules.trees import leaf_of
from agents.rules.wording import rules_in_words
from aoi_gym import Draw, Model
from aoi_gym.support.files import PathLike, read_versioned, to_json, write_atomically


@cache
def _state_type(fields: tuple[str, ...]) -> Any:
    return namedtuple("State", fields)


class LearnedModel(Model):
    """What `algo="rules"` and `agents.fit_model` learn. `print` it to read its rules.

    It goes into `solve`, `evaluate`, `simulate` and the environment like any other model.

    Args:
        rules: As they were learned. Use `LearnedModel.load`, and not this constructor.
        fields, actions: Their names, which serve only to print it.

    Attributes:
        fit: From `fit_model`: how well the rules predict the slots that were held back.

    Raises:
        ValueError: From `load`: the file does not hold such rules.
    """

    fit: Any = None

    def __init__(self, rules: Rules, fields: Sequence[str], actions: Sequence[str]) -> None:
        self._rules, self._fields, self._actions = rules, tuple(fields), tuple(actions)
        # It is this model's only setting, by which two are told apart.
        self.digest = hashlib.sha256(json.dumps(self.as_data()).encode()).hexdigest()[:16]

    @property
    def start(self) -> Any:
        return _state_type(self._fields)._make(self._rules.start)

    @property
    def actions(self) -> tuple[str, ...]:
        return self._actions

    @property
    def unbounded(self) -> tuple[str, ...]:
        ends = zip(self._fields, self._rules.rises, self._rules.falls, strict=True)
        return tuple(name for name, rises, falls in ends if rises or falls)

    def step(self, state: Any, action: int, draw: Draw) -> Any:
        rules, count = self._rules, len(state)
        known = [*state, action, *state]
        for field in rules.order:
            effects, chances, _, trend = leaf_of(rules.trees[field], known)
            if len(effects) > 2:
                effect = effects[draw.choice(dict(enumerate(chances)))]
            elif len(effects) == 2:
                first = trend.chance(known[trend.place]) if trend else chances[0]
                effect = effects[not draw.chance(first)]
            else:
                effect = effects[0]
            value = effect.of(known)
            value = value if rules.rises[field] else min(value, rules.highest[field])
            value = value if rules.falls[field] else max(value, rules.lowest[field])
            known[count + 1 + field] = value
        return state._make(known[count + 1 :])

    def cost(self, state: Any, action: int) -> float:
        return cost_of(self._rules.cost, [*state, action])

    def allowed(self, state: Any, action: int) -> bool:
        if self._is_allowed(state, action):
            return True
        others = range(
            1, len(self._actions)
        )  # in a state that it never met, all may seem forbidden
        return action == 0 and not any(self._is_allowed(state, other) for other in others)

    def _is_allowed(self, state: Any, action: int) -> bool:
        tree = self._rules.allowed[action]
        return tree is None or leaf_of(tree, state).effects[0].offset == 1

    def as_data(self) -> dict[str, Any]:
        """All of it, as plain JSON data."""
        return stored.as_data(self._rules, self._fields, self._actions)

    def save(self, path: PathLike) -> Path:
        """Write it as JSON, atomically, and return the path."""
        return write_atomically(path, to_json(self.as_data(), indent=None))

    @classmethod
    def load(cls, path: PathLike) -> "LearnedModel":
        """Read what `save` wrote. No code is run.

        Raises:
            FileNotFoundError, ValueError: The file is missing, foreign, damaged or too new.
        """
        data = read_versioned(Path(path), stored.FORMAT, stored.VERSION)
        try:
            return cls(*stored.from_data(data))
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}; restore it from a copy") from None

    def __str__(self) -> str:
        return rules_in_words(self._rules, self._fields, self._actions)

    def __repr__(self) -> str:
        return f"<LearnedModel of {', '.join(self._fields)}>"
