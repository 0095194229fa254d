"""The format `aoi-gym-rules`: each named tuple is the list of its members."""

import keyword
import math
from collections.abc import Sequence
from typing import Any

from agents.rules.costs import CURVES, Shape, Term, places_in
from agents.rules.fitting import Rules
from agents.rules.trees import Branch, Leaf, Sum, Test, Tree, Trend, places_read

FORMAT, VERSION = "aoi-gym-rules", 1


def as_data(rules: Rules, fields: Sequence[str], actions: Sequence[str]) -> dict[str, Any]:
    names = {"fields": list(fields), "actions": list(actions)}
    return {"format": FORMAT, "version": VERSION} | names | rules._asdict()


def from_data(data: dict[str, Any]) -> tuple[Rules, list[str], list[str]]:
    """Raises ValueError for anything that `as_data` cannot have given."""
    try:
        rules = Rules(
            start=_whole(data["start"]),
            order=_whole(data["order"]),
            trees=tuple(map(_tree, data["trees"])),
            cost=tuple(_term(*term) for term in data["cost"]),
            allowed=tuple(tree and _tree(tree) for tree in data["allowed"]),
            lowest=_whole(data["lowest"]),
            highest=_whole(data["highest"]),
            rises=tuple(map(bool, _whole(data["rises"]))),
            falls=tuple(map(bool, _whole(data["falls"]))),
        )
        fields, actions = checked_names(data["fields"], data["actions"])
    except KeyError as error:
        raise ValueError(f"it lacks {error}") from None
    except (TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"a rule has the wrong form ({error})") from None
    _require_fitting(rules, len(fields), len(actions))
    return rules, fields, actions


def checked_names(fields: Any, actions: Any) -> tuple[list[str], list[str]]:
    for names in (fields, actions):
        is_text = not isinstance(names, str) and all(isinstance(name, str) for name in names)
        _require(is_text and len(set(names)) == len(names), f"{names!r} must be different names")
    for name in fields:
        is_plain = name.isidentifier() and not keyword.iskeyword(name) and name[0] != "_"
        _require(is_plain, f"the field {name!r} must have a name like a variable's")
    return list(fields), list(actions)


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _require_fitting(rules: Rules, count: int, actions: int) -> None:
    by_field = (rules.start, rules.trees, rules.lowest, rules.highest, rules.rises, rules.falls)
    is_complete = {len(each) for each in by_field} == {count} and len(rules.allowed) == actions
    _require(is_complete and sorted(rules.order) == list(range(count)), "its lists do not match")
    readable = set(range(count))
    masks = [places_read(tree) for tree in rules.allowed if tree]
    _require(all(places <= readable for places in masks), "a mask reads an unknown field")
    readable.add(count)
    _require(places_in(rules.cost) <= readable, "the cost reads an unknown field")
    for field in rules.order:
        _require(places_read(rules.trees[field]) <= readable, "a rule reads an unknown field")
        readable.add(count + 1 + field)


def _whole(numbers: Any) -> tuple[int, ...]:
    _require(all(isinstance(number, int) for number in numbers), f"{numbers!r} must be whole")
    return tuple(numbers)


def _real(number: Any) -> float:
    _require(isinstance(number, int | float) and math.isfinite(number), f"{number!r} is no number")
    return float(number)


def _sum(added: Any, taken: Any, offset: Any) -> Sum:
    _require(len(added) <= 2 and len(taken) <= 1, f"{added} less {taken} is too long a sum")
    return Sum(_whole(added), _whole(taken), *_whole([offset]))


def _test(subject: Any, relation: Any, value: Any) -> Test:
    _require(relation in ("<=", "==", "even"), f"{relation!r} is no relation")
    return Test(_sum(*subject), relation, *_whole([value]))


def _tree(node: Any) -> Tree:
    if len(node) == len(Branch._fields):
        return Branch(_test(*node[0]), _tree(node[1]), _tree(node[2]))
    effects, chances, slots, trend = node
    chances = tuple(map(_real, chances))
    is_whole = len(chances) == len(effects) and abs(sum(chances) - 1) < 1e-9 and min(chances) > 0
    _require(is_whole, f"the chances {chances} must sum to 1, with one for each effect")
    if trend is not None:
        trend = Trend(*_whole(trend[:3]), *map(_real, trend[3:]))
        _require(len(effects) == 2 and 0 <= trend.rate <= 1, f"{trend} does not fit its leaf")
    return Leaf(tuple(_sum(*effect) for effect in effects), chances, _whole([slots])[0], trend)


def _term(shape: Any, conditions: Any, factor: Any) -> Term:
    kind, places, parameter = shape
    needed = {"product": len(places), "difference": 2} | dict.fromkeys(CURVES, 1)
    _require(needed.get(kind) == len(places), f"{kind!r} of {places} is no term of a cost")
    path = tuple((_test(*test), bool(wanted)) for test, wanted in conditions)
    return Term(Shape(kind, _whole(places), _real(parameter)), path, _real(factor))
