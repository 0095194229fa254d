"""The columns of a sheet that hold the times and the sizes, still as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from aoi_gym.logs.readers import sheet as sheets
from aoi_gym.logs.readers.cells import is_value
from aoi_gym.logs.readers.columns import find_column, split_name, split_seconds
from aoi_gym.logs.readers.flows import Flows, Where
from aoi_gym.logs.readers.sheet import HEAD, Sheet, seconds_text
from aoi_gym.support.errors import LimitError
from aoi_gym.support.files import listed


@dataclass
class Selection:
    """`times` has every row, since gaps add up over all. The others have only the `kept` ones."""

    sheet: Sheet
    time_column: int | None
    size_column: int | None
    kept: list[int] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)  # of every row
    times: list[str] = field(default_factory=list)
    sizes: list[str] = field(default_factory=list)
    sample: str = ""
    can_ids: set[str] = field(default_factory=set)
    others: dict[int, list[str]] = field(default_factory=dict)  # further columns, by index

    @property
    def time_name(self) -> str:
        return self._name(self.time_column)

    @property
    def size_name(self) -> str:
        return self._name(self.size_column)

    def place(self, row: int) -> str:
        return f"{self.sheet.unit} {self.numbers[row]}"

    def _name(self, column: int | None) -> str:
        names = self.sheet.names
        return names[column] if column is not None and column < len(names) else ""


def select(
    sheet: Sheet,
    time_column: int | str | None,
    where: Where = None,
    size_column: int | str | None = None,
    needs_sizes: bool = False,
    by_frames: bool = False,
    topic_column: int | None = None,
    other_columns: Sequence[int] = (),
    may_mix: bool = False,
) -> Selection:
    """The topic's and the other columns count from 0. Their cells are gathered in `others`."""
    split = None if by_frames else _split_seconds(sheet, time_column)
    time_column = time_column if split is None else split[0] + 1
    time, size = _choose_columns(sheet, time_column, size_column, needs_sizes, by_frames)
    chosen, flows, cells = Selection(sheet, time, size), Flows(sheet, where), list[str]()
    last = max(time or 0, size or 0, split[1] if split else 0)
    for column in (topic_column, *other_columns):
        if column is not None:
            chosen.others[column] = []
    for row, (number, cells) in enumerate(sheet.rows()):
        if row >= sheets.MAX_ROWS:
            raise LimitError(f"it has over {sheets.MAX_ROWS:,} rows, which is the limit; split it")
        kept = not flows.columns or flows.keeps(cells)
        if len(cells) != sheet.width or len(cells) <= last:
            if kept:
                _require_aligned(sheet, number, cells, last)
            cells = cells + [""] * (last + 1 - len(cells))
        chosen.numbers.append(number)
        if split is None or not (cells[split[0]].isdecimal() and cells[split[1]].isdecimal()):
            chosen.times.append(str(row) if time is None else "?" if split else cells[time])
        else:
            whole, part, places = int(cells[split[0]]), int(cells[split[1]]), split[2]
            chosen.times.append(seconds_text(whole * 10**places + part, places))
        if kept:
            chosen.sample = chosen.sample or (sheet.delimiter or ",").join(cells)[:80]
            chosen.kept.append(row)
            if size is not None:
                chosen.sizes.append(cells[size])
            for column, gathered in chosen.others.items():
                gathered.append(cells[column] if column < len(cells) else "")
    flows.report(len(chosen.kept), may_mix or topic_column is not None)
    if "id" in (sheet.flow_names or ()):
        chosen.can_ids = flows.kept_values("id") - {""}
    if not chosen.kept:
        raise ValueError(f"it has no data: not one whole {sheet.unit}")
    if {"total", "totals", "sum"} & {cell.lower().rstrip(":") for cell in cells}:
        raise ValueError(f"{chosen.place(-1)} is a row of totals, not an update; remove that row")
    return chosen


def _require_aligned(sheet: Sheet, number: int, cells: list[str], last: int) -> None:
    """Text at the end of a row may come and go, but a shifted value must not pass."""
    width, place = sheet.width, f"{sheet.unit} {number}"
    if len(cells) <= last:
        raise ValueError(f"{place} has no value in column {last + 1}; correct or remove that row")
    ends_in_text = width - 1 not in sheet.value_columns
    if sheet.delimiter == " " and ends_in_text and last < width - 1:
        return
    if len(cells) < width:
        aligned = sheet.delimiter != " "  # between spaces, a missing cell leaves no empty one
    else:
        only_more_text = not is_value(cells[width]) and is_value(cells[width - 1]) != ends_in_text
        aligned = len(cells) <= len(sheet.names) or only_more_text
    if not aligned:
        raise ValueError(
            f"{place} has {len(cells)} cells where {width} are usual: "
            f"{(sheet.delimiter or ',').join(cells)[:60]!r}; correct or remove that row"
        )


def _split_seconds(sheet: Sheet, time_column: int | str | None) -> tuple[int, int, int] | None:
    """The columns of whole seconds and of their fraction, with its places, if times come so."""
    if (found := split_seconds(sheet.names)) is None:
        return None
    whole, part, places = found
    if time_column is not None:
        named = find_column("--time-column", time_column, (), sheet.names, sheet.width)
        if named != whole:
            return None
    pairs = [(row[whole], row[part]) for _, row in islice(sheet.rows(), HEAD) if len(row) > part]
    fits = sum(a.isdecimal() and b.isdecimal() and int(b) < 10**places for a, b in pairs)
    return found if 2 * fits > len(pairs) else None


def _choose_columns(
    sheet: Sheet,
    time_column: int | str | None,
    size_column: int | str | None,
    needs_sizes: bool,
    by_frames: bool,
) -> tuple[int | None, int | None]:
    names, width = sheet.names, max(sheet.width, len(sheet.names))
    if len(names) > sheet.width and sheet.delimiter == " ":
        raise ValueError(
            f"the header {' '.join(names)!r} has {len(names)} words for {sheet.width} columns; "
            "quote the names, or start that line with #"
        )
    kinds = ("frame",) if by_frames else ("time", "gap", "next", "start")
    time = find_column("--time-column", time_column, kinds, names, width)
    size = (
        find_column("--size-column", size_column, ("size",), names, width) if needs_sizes else None
    )
    if width == 1 and by_frames and needs_sizes:
        size = 0
    elif width == 1 and time is None:
        time = 0
    elif width == 2 and not names:  # the usual order, unless the user placed the other one
        time = (0 if size is None else 1 - size) if time is None else time
        size = 1 - time if size is None and needs_sizes else size

    known = (
        f"its columns are {listed(map(repr, names))}"
        if names
        else f"it has {width} unnamed columns"
    )
    if time is None and not by_frames:
        raise ValueError(
            f"cannot tell which column holds the times: {known}; give --time-column, or --fps if "
            "each row is a frame"
        )
    if needs_sizes and size is None:
        raise ValueError(
            f"cannot tell which column holds the sizes: {known}; give --size-column, or one size "
            "for all with --size 1200B (or --fps, if it has sizes alone)"
        )
    if time == size:
        raise ValueError(
            f"column {(time or 0) + 1} cannot be both; check --time-column and --size-column"
        )
    return time, size


def is_one_comma_column(sheet: Sheet, needs_sizes: bool, decimal_mark: str | None) -> bool:
    """Whether rows such as 12,250 are one time with a decimal comma, and not a time and a size."""
    if sheet.delimiter != "," or sheet.width != 2 or sheet.names:
        return False
    numbers, rows = zip(*islice(sheet.rows(), HEAD), strict=True)
    if not all(len(cells) <= 2 and "".join(cells).isdecimal() for cells in rows):
        return False
    if decimal_mark is not None:
        return decimal_mark == ","
    named = any(len(cells) == 1 and split_name(cells[0])[0] for _, cells in sheet.titles)
    if named or any(re.fullmatch(r"0\d+", cells[-1]) for cells in rows):
        return True
    if needs_sizes:
        return False
    raise ValueError(
        f"line {numbers[0]}: {','.join(rows[0])!r} could be one column or two; "
        "give --decimal , for one or --delimiter comma for two"
    )
