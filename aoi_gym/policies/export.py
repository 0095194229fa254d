"""A threshold rule as JSON (which loads back), CSV or a C header."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT, stored_link
from aoi_gym.policies.header import as_header
from aoi_gym.policies.layout import MAX_CELLS, Layout
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import probability, true_or_false
from aoi_gym.support.errors import LimitError
from aoi_gym.support.files import (
    PathLike,
    read_versioned,
    refuse_stored_file,
    require_file_name,
    to_csv,
    to_json,
    write_atomically,
)

FORMAT, VERSION = "aoi-gym-rule", 2
COLUMNS = ("remaining", "size", "arrival", "last_switch_age")


def save_rule(policy: ThresholdPolicy, path: PathLike, slot_seconds: float | None = None) -> Path:
    """Write a rule in the format that the suffix names.

    Args:
        policy: Such as `solve(link).policy`.
        path: Ends in .json, .csv or .h.
        slot_seconds: The length of a slot, noted in the file.

    Returns:
        The path.

    Raises:
        TypeError: The policy is not a threshold rule.
        ValueError, OSError: The path cannot take a rule, or is part of a run or a study.
    """
    if not isinstance(policy, ThresholdPolicy):
        raise TypeError(f"only a threshold rule such as solve(link).policy exports, got {policy!r}")
    return write_atomically(path, _WRITERS[check_rule_path(path)](policy, slot_seconds))


def check_rule_path(path: PathLike) -> str:
    """The suffix, if a rule may be written there."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"cannot export a rule to {path}; end the name in .json, .csv or .h")
    require_file_name(Path(path))
    refuse_stored_file(Path(path))
    return suffix


def load_rule(path: PathLike) -> ThresholdPolicy:
    """Read a rule that `save_rule` wrote as JSON.

    Args:
        path: The file.

    Returns:
        The rule, with its link.

    Raises:
        ValueError: The file is damaged, foreign, or from a newer aoi-gym.
    """
    data = read_versioned(path, FORMAT, VERSION)
    try:
        return _from_data(data)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"the rule in {path} is damaged: {cause}; export it again") from None


def _from_data(data: dict[str, Any]) -> ThresholdPolicy:
    link = stored_link(data["link"])
    layout, may_wait = Layout.of(link), data["version"] > 1 and data["may_wait"]
    if layout.cell_count > MAX_CELLS:
        raise LimitError(f"its link has more than {MAX_CELLS:,} thresholds")
    rows = _table([[AGE_LIMIT if n == "inf" else n for n in row] for row in data["thresholds"]], 4)
    cell, *state = layout.decision_cells()
    listed = (state[0] > 0) | true_or_false("may_wait", may_wait)
    if not np.array_equal(rows[:, :3], np.column_stack(state)[listed]):
        raise ValueError("it does not list each (remaining, size, arrival) of its link in order")
    last_switch = np.zeros(layout.cell_count, np.int64)
    last_switch[cell[~listed]] = AGE_LIMIT
    last_switch[cell[listed]] = rows[:, 3]
    exceptions = _table(data["exceptions"], 5)
    chances = data["chances"] if data["version"] > 1 else [0] * len(exceptions)
    if len(chances) != len(exceptions) or not layout.cells(*exceptions.T[:3])[1].all():
        raise ValueError("its exceptions do not each have a state of its link and a chance")
    policy = ThresholdPolicy(
        link,
        last_switch.reshape(-1, len(layout.arrivals)),
        exceptions,
        chances=np.array([probability("each of its chances", chance) for chance in chances]),
        may_wait=may_wait,
    )
    found = policy.exceptions
    same_cell = (found[1:, :3] == found[:-1, :3]).all(axis=1)
    if (found[:, 3] > found[:, 4]).any() or (same_cell & (found[1:, 3] <= found[:-1, 4])).any():
        raise ValueError("the ages of its exceptions overlap or run backwards")
    return policy


def _table(rows: list[list[int]], width: int) -> Array:
    for row in rows:
        if len(row) != width or not all(type(n) is int and 0 <= n <= AGE_LIMIT for n in row):
            raise ValueError(f"the row {row} is not {width} whole numbers from 0 to {AGE_LIMIT}")
    return np.array(rows, np.int64).reshape(-1, width)


def threshold_rows(policy: ThresholdPolicy) -> list[list[float]]:
    return [
        [*row[:3], math.inf if row[3] == AGE_LIMIT else row[3]] for row in policy.rows().tolist()
    ]


def _as_json(policy: ThresholdPolicy, slot_seconds: float | None) -> str:
    data = {
        "format": FORMAT,
        "version": 1,
        "link": policy.link.to_dict(),
        "slot_seconds": slot_seconds,
        "columns": COLUMNS,
        "thresholds": threshold_rows(policy),
        "exceptions": policy.exceptions,
    }
    if not policy.is_plain:  # else programs that read version 1 can go on doing so
        data |= {"version": VERSION, "may_wait": policy.may_wait, "chances": policy.chances}
    return to_json(data, indent=None)


def _as_csv(policy: ThresholdPolicy, slot_seconds: float | None) -> str:
    ranges: dict[tuple[Any, ...], list[str]] = {}
    for (*state, first, last), chance in zip(
        policy.exceptions.tolist(), policy.chances, strict=True
    ):
        text = f"{first}..{'inf' if last == AGE_LIMIT else last}" + (
            f":{float(chance)!r}" if chance else ""
        )
        ranges.setdefault((*state, bool(chance)), []).append(text)
    kinds = (False, True)[: 1 + policy.randomises]
    rows = (
        [*row, *(" ".join(ranges.get((*row[:3], kind), [])) for kind in kinds)]
        for row in threshold_rows(policy)
    )
    return to_csv([*COLUMNS, *("except_ages", "chance_at_ages")[: len(kinds)]], rows)


_WRITERS = {".json": _as_json, ".csv": _as_csv, ".h": as_header}
