"""What an optimal rule looks like: where it is monotone, and its thresholds."""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np

from aoi_gym.problems.model.exact.tables import Caps, ModelChain
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.arrays import Array

Direction = Literal["constant", "rising", "falling", "either way", "not monotone"]
Steps = list[tuple[int, str]]

_SELDOM = 1e-5  # of the slots
_SURE = 1 - 1e-9
_MOST_LINES = 16


class Structure:
    """`str` gives the rule in words.

    It covers the states that any policy reaches, but not those near a cap, where the cap bends the
    rule. States in which all actions are equally good are left out.

    Attributes:
        limits: How far it covers each unbounded field, by its name.
        states, chances, shares: Those that it covers, with the rule and the time spent there.
        matters: Flags those among them where some action is worse than another.
    """

    def __init__(self, slot: Slot, chain: ModelChain, is_best: Array) -> None:
        self._slot, (covered, limits) = slot, covered_states(chain)
        self.limits = {slot.fields[field]: limit for field, limit in limits.items()}
        self.states, self.chances = chain.tables.states[covered], chain.chances[covered]
        self.shares = chain.shares[covered]
        self._allowed = is_best[covered] | (self.chances > 0)
        is_forbidden = False if chain.tables.allowed is None else ~chain.tables.allowed[covered]
        is_random = self.chances.max(axis=1) < _SURE
        self.matters = ~(self._allowed | is_forbidden).all(axis=1) | is_random
        self._allowed &= np.logical_not(is_forbidden)

    @property
    def slot(self) -> Slot:
        """The model's fields and actions."""
        return self._slot

    @cached_property
    def monotone(self) -> dict[str, Direction]:
        """By field: how the best action's index moves as that field alone rises.

        "either way" means that it rises for some values of the other fields, and falls for others.
        """
        return {name: self._direction(place) for place, name in enumerate(self._slot.fields)}

    @cached_property
    def threshold_field(self) -> str | None:
        """The first in which the rule changes and is monotone. Unbounded fields come first."""
        slot = self._slot
        names = [*(slot.fields[place] for place in slot.unbounded), *slot.fields]
        has_thresholds = ("rising", "falling", "either way")
        return next((name for name in names if self.monotone[name] in has_thresholds), None)

    def thresholds(self, field: str) -> dict[tuple[int, ...], Steps]:
        """By the other fields' values: each value of `field` from which an action is taken."""
        place = self._slot.place_of(field)
        found = {}
        for others, line in self._lines(place):
            steps = [(int(self.states[row, place]), self._action_in_words(row)) for row in line]
            found[others] = [next(run) for _, run in groupby(steps, key=lambda step: step[1])]
        return found

    def __str__(self) -> str:
        if not self.matters.any():
            return "Every action is as good as any other."
        lines = [f"{name}: {self._direction_in_words(name)}" for name in self._slot.fields]
        text = ["How the best action moves with each field:", *(f"  {line}" for line in lines)]
        changing = [name for name, way in self.monotone.items() if way != "constant"]
        field = self.threshold_field or (changing or self._slot.fields)[0]
        text += ["The rule:", *(f"  {line}" for line in self._rule_in_words(field))]
        if self.limits:
            limits = " and ".join(f"{name} {limit}" for name, limit in self.limits.items())
            text.append(f"This covers up to {limits}, wherever the action matters.")
        return "\n".join(text)

    def _lines(self, place: int) -> Iterator[tuple[tuple[int, ...], list[int]]]:
        """The states that differ in this field alone, by its rising value."""
        rows = np.flatnonzero(self.matters)
        others = np.delete(self.states[rows], place, axis=1)
        order = np.lexsort((self.states[rows, place], *others.T[::-1]))
        keyed = zip(map(tuple, others[order].tolist()), rows[order].tolist(), strict=True)
        for key, line in groupby(keyed, key=lambda pair: pair[0]):
            yield key, [row for _, row in line]

    def _direction(self, place: int) -> Direction:
        lines = [self._allowed[line] for _, line in self._lines(place)]
        lines = [line for line in lines if not line.all(axis=0).any()]
        if not lines:
            return "constant"
        rises = np.array([_can_rise(line) for line in lines])
        falls = np.array([_can_rise(line[::-1]) for line in lines])
        if rises.all():
            return "rising"
        if falls.all():
            return "falling"
        return "either way" if (rises | falls).all() else "not monotone"

    def _direction_in_words(self, field: str) -> str:
        actions = self._slot.actions
        return {
            "constant": "it does not change",
            "rising": f"monotone, in the order {', '.join(actions)}",
            "falling": f"monotone, in the order {', '.join(actions[::-1])}",
            "either way": "monotone, in a direction that depends on the other fields",
            "not monotone": "not monotone",
        }[self.monotone[field]]

    def _rule_in_words(self, field: str) -> list[str]:
        names = [name for name in self._slot.fields if name != field]
        rules = [
            (others, ", then ".join([first[1], *(f"{act} from {field} {at}" for at, act in later)]))
            for others, (first, *later) in self.thresholds(field).items()
        ]
        if len({rule for _, rule in rules}) == 1:
            return [rules[0][1]]
        lines = []
        # Neighbours in the last of the other fields share a line if their rule is the same.
        for (_, rule), run in groupby(rules, key=lambda pair: (pair[0][:-1], pair[1])):
            first, *rest = (others for others, _ in run)
            values = [f"{name} {value}" for name, value in zip(names, first, strict=True)]
            until = f" to {rest[-1][-1]}" if rest else ""
            lines.append(f"{', '.join(values)}{until}: {rule}")
        if len(lines) > _MOST_LINES:
            more = f"and {len(lines) - _MOST_LINES} more: see structure.thresholds({field!r})"
            return [*lines[:_MOST_LINES], more]
        return lines

    def _action_in_words(self, row: int) -> str:
        chances, names = self.chances[row], self._slot.actions
        if chances.max() >= _SURE:
            return names[int(chances.argmax())]
        taken = np.flatnonzero(chances > 1 - _SURE)
        return " or ".join(f"{names[action]} ({chances[action]:.4g})" for action in taken)


def covered_states(chain: ModelChain) -> tuple[Array, Caps]:
    """Flags those that are not near a cap, and gives the limit on each field that has one."""
    covered, limits = np.ones(len(chain.chances), bool), Caps()
    for field, cap in chain.tables.caps.items():
        sizes = np.abs(chain.tables.states[:, field])
        if sizes.max() >= cap:
            beyond = np.bincount(sizes, chain.shares)[::-1].cumsum()[::-1]
            limits[field] = min(max(int((beyond > _SELDOM).sum()), cap // 2), cap - 1)
            covered &= sizes <= limits[field]
    return covered, limits


def _can_rise(allowed: Array) -> bool:
    """Whether one allowed action from each row can be taken so that their indices never fall."""
    action = 0
    for row in allowed.tolist():
        if True not in row[action:]:
            return False
        action = row.index(True, action)
    return True
