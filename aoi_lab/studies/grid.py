"""From a study's `[[links]]` tables to its links."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym import Fleet, LimitError, Link, Model
from aoi_gym.link import LINK_KEYS
from aoi_gym.problems import Problem
from aoi_gym.problems.fleet.fleet import checked_count
from aoi_gym.support.checks import one_of
from aoi_lab.inputs.models import model_class, model_with, takes_a_list
from aoi_lab.inputs.problems import MODEL_KEYS, copies, problem_of
from aoi_lab.studies.budgeted import Budgeted

MAX_CELLS = 200_000
AXES = ("p", "loss", "price")
_RANGE = re.compile(r"([\d.e+-]+?)\.\.([\d.e+-]+):(\d+)")


def check_keys(what: str, table: Any, valid: tuple[str, ...] | None) -> None:
    if not isinstance(table, Mapping):
        raise ValueError(f"{what} must be a table of keys and values, got {table!r}")
    for key in table if valid else ():
        one_of(f"{what} key", key, valid or ())


def listed(what: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise ValueError(f"{what} is empty; give at least one")
    return values


def require_few(count: int) -> None:
    if count > MAX_CELLS:
        raise LimitError(
            f"the study has {count:,} cells or more, and the limit is {MAX_CELLS:,}; split it"
        )


def expand(table: Any, folder: Path) -> Sequence[Problem]:
    """`p`, `loss`, `price`, `count` and `budget` may each be a list, or "first..last:count".

    A table with the key of another kind of problem, such as `sources`, is one problem.
    """
    check_keys("link", table, None)
    if "budget" in table and "within" not in table:
        budgets = _numbers("budget", table["budget"])
        free = expand({key: value for key, value in table.items() if key != "budget"}, folder)
        require_few(len(free) * len(budgets))
        return [Budgeted(problem, budget) for problem in free for budget in budgets]
    if "model" in table and "version" not in table:
        return _models(table, folder)
    if (problem := problem_of(table, folder)) is not None:
        return [problem]
    check_keys("link", table, (*LINK_KEYS, "count", "sources"))
    axes = {key: _numbers(key, table[key]) for key in AXES if key in table}
    counts = _numbers("count", table["count"]) if "count" in table else []
    require_few(math.prod(map(len, axes.values())) * max(len(counts), 1))
    fixed = {key: value for key, value in table.items() if key != "count"}
    links = [
        Link(**{**fixed, **dict(zip(axes, point, strict=True))})
        for point in itertools.product(*axes.values())
    ]
    return [copies(link, count) for link in links for count in counts] or links


def _models(table: Mapping[str, Any], folder: Path) -> Sequence[Problem]:
    """A list of values in `with` is an axis. For a setting that is a list, a list of lists is."""
    check_keys("model", table, (*MODEL_KEYS, "count", "channels"))
    check_keys("with", settings := table.get("with", {}), None)
    found, axes = model_class(table["model"], folder), {}
    for name, value in settings.items():
        axes[name] = values_of_setting(found, name, value)
    prices = _numbers("price", table.get("price", 0))
    counts, channels = (_numbers(key, table.get(key, 1)) for key in ("count", "channels"))
    require_few(math.prod(map(len, (*axes.values(), prices, counts, channels))))
    models = [
        model_with(found, dict(zip(axes, point, strict=True))).with_price(price)
        for point in itertools.product(*axes.values())
        for price in prices
    ]
    if "count" not in table:
        if "channels" in table:
            raise ValueError("channels is for a fleet; add a count, or leave it out")
        return models
    return [
        Fleet([model] * checked_count("count", count), width)
        for model, width, count in itertools.product(models, channels, counts)
    ]


def values_of_setting(found: type[Model], name: str, value: Any) -> list[Any]:
    if isinstance(value, str) and _RANGE.fullmatch(value):
        numbers = _numbers(name, value)
        return list(map(int, numbers)) if all(n.is_integer() for n in numbers) else numbers
    values = listed(name, value)
    is_one_list = takes_a_list(found, name) and not isinstance(values[0], list | tuple)
    return [value] if is_one_list else values


def _numbers(key: str, value: Any) -> list[Any]:
    numbers: list[Any] = []
    for item in listed(key, value):
        if not isinstance(item, str):
            numbers.append(item)
            continue
        match = _RANGE.fullmatch(item)
        require_few(int(match[3]) if match else 1)
        try:
            points = np.linspace(float(match[1]), float(match[2]), int(match[3])) if match else None
            numbers += [float(item)] if points is None else [float(f"{x:.12g}") for x in points]
        except ValueError:
            raise ValueError(
                f"cannot read {key} {item!r}; write 0.1 (one number, with a point), "
                "or 0.01..0.5:50 for 50 values"
            ) from None
    return listed(key, numbers)
