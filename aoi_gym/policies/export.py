"""A threshold rule as JSON (which loads back), CSV or a C header."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.link import AGE_LIMIT, stored_link
from aoi_gym.policies.layout import MAX_CELLS, cell_count, decision_cells, rows_before
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.arrays import Array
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

FORMAT, VERSION = "aoi-gym-rule", 1
COLUMNS = ("remaining", "size", "arrival", "last_switch_age")


def save_rule(policy: ThresholdPolicy, path: PathLike, slot_seconds: float | None = None) -> Path:
    """Write the rule in the format that the suffix names: .json, .csv or .h."""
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
    """Read a rule that `save_rule` wrote as JSON."""
    data = read_versioned(path, FORMAT, VERSION)
    try:
        return _from_data(data)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"the rule in {path} is damaged: {cause}; export it again") from None


def _from_data(data: dict[str, Any]) -> ThresholdPolicy:
    link = stored_link(data["link"])
    sizes = link.sizes.support
    if cell_count(sizes) > MAX_CELLS:
        raise LimitError(f"its link has more than {MAX_CELLS:,} thresholds")
    rows = _table([[AGE_LIMIT if n == "inf" else n for n in row] for row in data["thresholds"]], 4)
    cell, *state = decision_cells(sizes)
    busy = state[0] > 0
    if not np.array_equal(rows[:, :3], np.column_stack(state)[busy]):
        raise ValueError("it does not list each (remaining, size, arrival) of its link in order")
    last_switch = np.zeros(cell_count(sizes), np.int32)
    last_switch[cell[~busy]] = AGE_LIMIT
    last_switch[cell[busy]] = rows[:, 3]
    policy = ThresholdPolicy(
        link, last_switch.reshape(-1, len(sizes)), _table(data["exceptions"], 5)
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
        "version": VERSION,
        "link": policy.link.to_dict(),
        "slot_seconds": slot_seconds,
        "columns": COLUMNS,
        "thresholds": threshold_rows(policy),
        "exceptions": policy.exceptions,
    }
    return to_json(data, indent=None)


def _as_csv(policy: ThresholdPolicy, slot_seconds: float | None) -> str:
    skipped: dict[tuple[float, ...], list[str]] = {}
    for *state, first, last in policy.exceptions.tolist():
        skipped.setdefault(tuple(state), []).append(f"{first}..{last}")
    rows = ([*row, " ".join(skipped.get(tuple(row[:3]), []))] for row in threshold_rows(policy))
    return to_csv([*COLUMNS, "except_ages"], rows)


def _as_header(policy: ThresholdPolicy, slot_seconds: float | None) -> str:
    def braces(values: Array) -> str:
        return "{" + ", ".join(map(str, values.tolist())) + "}"

    sizes = policy.link.sizes.support
    exceptions = np.vstack((np.zeros(5, np.int64), policy.exceptions))  # C has no empty arrays
    return _HEADER.format(
        version=VERSION,
        link=policy.link,
        unit="" if slot_seconds is None else f" of {float(slot_seconds):g} s",
        count=len(sizes),
        limit=AGE_LIMIT,
        sizes=braces(sizes),
        rows_before=braces(rows_before(sizes)),
        table=",\n        ".join(map(braces, policy.last_switch)),
        exceptions=",\n        ".join(map(braces, exceptions)),
    )


_HEADER = """\
/* Skip or switch: the rule for the link {link}.
 * Generated by aoi-gym. All arguments are in slots{unit}; remaining is 0 on an idle link.
 * Sizes that the link does not have fall back to shortest remaining. */
#ifndef AOI_RULE_H
#define AOI_RULE_H
#define AOI_RULE_FORMAT_VERSION {version}

/* 1: send the arrival, dropping any update in service. 0: drop the arrival. */
static inline int aoi_should_switch(unsigned long age, unsigned long remaining,
                                    unsigned long size, unsigned long arrival)
{{
    static const unsigned long sizes[] = {sizes};
    static const unsigned long rows_before[] = {rows_before};
    static const unsigned long last_switch_age[][{count}] = {{
        {table}}};
    /* remaining, size, arrival, first age, last age; sorted by size, then from the left */
    static const unsigned long exceptions[][5] = {{
        {exceptions}}};
    unsigned long i, block = {count}, column = {count};
    unsigned long low = 0, high = sizeof exceptions / sizeof exceptions[0];
    const unsigned long *e;

    if (arrival == 0) return 0;
    if (remaining == 0) return 1;
    for (i = 0; i < {count}; i++) {{
        if (sizes[i] == size) block = i;
        if (sizes[i] == arrival) column = i;
    }}
    if (block == {count} || column == {count} || remaining >= size) return arrival <= remaining;
    if (age > {limit}UL) age = {limit}UL;
    while (high - low > 1) {{ /* the last exception that begins at or before this state */
        i = (low + high) / 2;
        e = exceptions[i];
        if (e[1] != size ? e[1] < size : e[0] != remaining ? e[0] < remaining :
            e[2] != arrival ? e[2] < arrival : e[3] <= age) low = i;
        else high = i;
    }}
    e = exceptions[low];
    if (e[0] == remaining && e[1] == size && e[2] == arrival && age <= e[4]) return 0;
    return age <= last_switch_age[rows_before[block] + remaining][column];
}}

#endif
"""

_WRITERS = {".json": _as_json, ".csv": _as_csv, ".h": _as_header}
