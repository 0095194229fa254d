"""The two columns of a table that hold the times and the sizes, still as text."""

import re
from dataclasses import dataclass
from pathlib import Path

from aoi_gym.traces.readers.columns import find_column, split_name
from aoi_gym.traces.readers.text import Table, open_table


@dataclass(frozen=True)
class Selection:
    table: Table
    time_column: int
    size_column: int | None
    lines: list[int]
    times: list[str]
    sizes: list[str]

    @property
    def time_name(self) -> str:
        return self._name(self.time_column)

    @property
    def size_name(self) -> str:
        return self._name(self.size_column)

    def _name(self, column: int | None) -> str:
        return self.table.names[column] if column is not None and self.table.names else ""


def select(
    path: Path,
    time_column: int | str | None,
    size_column: int | str | None,
    needs_sizes: bool,
    delimiter: str | None,
    decimal_mark: str | None,
    encoding: str | None,
) -> Selection:
    table = open_table(path, encoding, delimiter)
    if delimiter is None and _has_one_comma_column(table, needs_sizes, decimal_mark):
        table = open_table(path, encoding, "semicolon")
    time, size = _choose_columns(table, time_column, size_column, needs_sizes)

    # Free text at the end of a row may be split in any way, but a shifted value must not pass.
    last = max(time, size or 0)
    texts = set(range(table.width)) - set(table.value_columns)
    most = (
        None
        if table.width - 1 in texts and last < table.width - 1 and table.delimiter == " "
        else max(table.width, len(table.names))
    )
    # Between spaces, a missing cell leaves no empty one behind.
    fewest = table.width if table.delimiter == " " and most is not None else 0
    lines, times, sizes = [], [], []
    for line, cells in table.rows():
        if len(cells) <= last:
            raise ValueError(
                f"line {line} has no value in column {last + 1}; correct or remove that row"
            )
        if most is not None and not fewest <= len(cells) <= most:
            raise ValueError(
                f"line {line} has {len(cells)} cells where {table.width} are usual: "
                f"{table.delimiter.join(cells)[:60]!r}; correct or remove that row"
            )
        lines.append(line)
        times.append(cells[time])
        if size is not None:
            sizes.append(cells[size])
    if {"total", "totals", "sum"} & {cell.lower().rstrip(":") for cell in cells}:
        raise ValueError(f"line {line} is a row of totals, not an update; remove that row")
    return Selection(table, time, size, lines, times, sizes)


def _has_one_comma_column(table: Table, needs_sizes: bool, decimal_mark: str | None) -> bool:
    """Whether rows such as 12,250 are one time with a decimal comma, and not a time and a size."""
    rows = [cells for _, cells in table.head]
    if table.delimiter != "," or table.width != 2 or table.names:
        return False
    if not all(len(cells) <= 2 and "".join(cells).isdecimal() for cells in rows):
        return False
    if decimal_mark is not None:
        return decimal_mark == ","
    named = any(len(cells) == 1 and split_name(cells[0])[0] for _, cells in table.titles)
    if named or any(re.fullmatch(r"0\d+", cells[-1]) for cells in rows):
        return True
    if needs_sizes:
        return False
    raise ValueError(
        f"line {table.head[0][0]}: {','.join(rows[0])!r} could be one column or two; "
        "give --decimal , for one or --delimiter comma for two"
    )


def _choose_columns(
    table: Table, time_column: int | str | None, size_column: int | str | None, needs_sizes: bool
) -> tuple[int, int | None]:
    names, width = table.names, max(table.width, len(table.names))
    if len(names) > table.width and table.delimiter == " ":
        raise ValueError(
            f"the header {' '.join(names)!r} has {len(names)} words for {table.width} columns; "
            "quote the names, or start that line with #"
        )
    time = find_column("--time-column", time_column, ("time", "gap"), names, width)
    size = (
        find_column("--size-column", size_column, ("size",), names, width) if needs_sizes else None
    )
    if width == 1 and time is None:
        time = 0
    elif width == 2 and not names:  # the usual order, unless the user placed the other one
        time = (0 if size is None else 1 - size) if time is None else time
        size = 1 - time if size is None and needs_sizes else size

    known = (
        f"its columns are {', '.join(map(repr, names))}"
        if names
        else f"it has {width} unnamed columns"
    )
    if time is None:
        raise ValueError(f"cannot tell which column holds the times: {known}; give --time-column")
    if needs_sizes and size is None:
        raise ValueError(
            f"cannot tell which column holds the sizes: {known}; give --size-column, or one size "
            "for all with --size 1200B"
        )
    if time == size:
        raise ValueError(f"column {time + 1} cannot be both; check --time-column and --size-column")
    return time, size
