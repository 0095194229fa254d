"""A text file as a table: its encoding, delimiter, header and rows."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from aoi_gym.logs.readers import sheet as sheets
from aoi_gym.logs.readers.cells import is_value
from aoi_gym.logs.readers.columns import split_name
from aoi_gym.logs.readers.sheet import HEAD, Row, Sheet
from aoi_gym.support.errors import LimitError

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACED_DATE = re.compile(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:)")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]{3,7}[!?])")  # a bad row, and no comment
_TRAILING_COMMENT = re.compile(r'^(\s*\d[^"#]*?)\s+#(?!N/A|[A-Z/0]+[!?]).*')


def open_text(path: Path, encoding: str, delimiter: str | None) -> Sheet:
    with closing(_lines(path, encoding)) as lines:
        head = list(islice(lines, HEAD))
    if not head:
        raise ValueError("it has no data rows")
    if delimiter is None:
        delimiter = max(DELIMITERS.values(), key=lambda mark: _fitness(head, mark))
    elif (
        delimiter := DELIMITERS.get(delimiter, delimiter.replace("\\t", "\t"))
    ) not in DELIMITERS.values():
        raise ValueError(f"unknown --delimiter {delimiter!r}; choose from {', '.join(DELIMITERS)}")

    rows = _split_loosely(head, delimiter)
    width, values = _shape(rows)
    if not values:
        raise ValueError(
            f"none of its columns holds numbers or dates, in rows such as {head[-1][1][:80]!r}; "
            "check --delimiter and --encoding"
        )
    whole = next(
        (i for i, (_, cells) in enumerate(rows) if _values_in(cells, values) == len(values)),
        len(rows),
    )
    above = rows[:whole]
    header = _find_header(above, width)
    if header is not None:
        names, start = above[header][1], header + 1
        titles = above[:header]
    else:
        # A damaged first row is data, to be refused, and not a title.
        damaged = (i for i, (_, cells) in enumerate(above) if _looks_damaged(cells, width))
        start = next(damaged, whole)
        names, titles = _commented_header(path, encoding, delimiter, width), above[:start]
        if _has_row_names(head[start:], titles, width, delimiter):
            names, titles = ["", *titles[-1][1]], titles[:-1]
    if start == len(rows):
        raise ValueError("it has no data rows")
    comments = [line for _, line in islice(all_lines(path, encoding), HEAD) if _is_comment(line)]
    return Sheet(
        "text",
        names,
        width,
        _TextRows(path, encoding, rows[start][0], delimiter),
        remarks=comments + [" ".join(cells) for _, cells in titles],
        decimal_mark=None,
        encoding=encoding,
        delimiter=delimiter,
        value_columns=values,
        titles=titles,
    )


@dataclass(frozen=True)
class _TextRows:
    path: Path
    encoding: str
    first_line: int
    delimiter: str

    def __call__(self) -> Iterator[Row]:
        """Lines of bare numbers need none of the care that `_split` takes, and are far quicker."""
        bare_numbers = re.compile(rf"[0-9.]++(?:{re.escape(self.delimiter)}[0-9.]++)*+")
        with closing(all_lines(self.path, self.encoding)) as lines:
            for number, line in islice(lines, self.first_line - 1, None):
                if not bare_numbers.fullmatch(line):
                    yield from _split(_lines(self.path, self.encoding, number), self.delimiter)
                    return
                yield number, line.split(self.delimiter)


def as_one_column(sheet: Sheet) -> Sheet:
    """The same file, with its commas taken as decimal marks."""
    assert isinstance(sheet.rows, _TextRows)
    return open_text(sheet.rows.path, sheet.rows.encoding, "semicolon")


def _has_row_names(
    lines: list[tuple[int, str]], titles: list[Row], width: int, delimiter: str
) -> bool:
    """R quotes a name before each row, and writes nothing above those."""
    if not titles or len(titles[-1][1]) != width - 1 or not _known_names(titles[-1][1]):
        return False
    quoted_first = re.compile(rf'"[^"]*"{re.escape(delimiter)}')
    return all(quoted_first.match(line) and line.count('"') < 2 * width for _, line in lines)


def checked_encoding(path: Path, encoding: str | None) -> str:
    """Refuse what has too many lines or is not text, and find the encoding unless it is given."""
    utf8, is_utf8, newlines, returns = codecs.getincrementaldecoder("utf-8")(), True, 0, 0
    with path.open("rb") as file:
        start = file.read(4096)
        file.seek(0)
        while block := file.read(2**20):
            newlines, returns = newlines + block.count(b"\n"), returns + block.count(b"\r")
            try:
                utf8.decode(block)
            except UnicodeDecodeError:
                is_utf8 = False
    if (lines := max(newlines, returns)) > sheets.MAX_ROWS:
        raise LimitError(f"it has {lines:,} lines, and the limit is {sheets.MAX_ROWS:,}; split it")
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(
                f"unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252"
            ) from None
        return encoding
    if marked := next((name for bom, name in _BOMS if start.startswith(bom)), None):
        return marked
    odd, even = start[1::2].count(0), start[::2].count(0)
    if max(odd, even) > len(start) // 4 + 4 * min(odd, even):
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > len(start) // 20:
        raise ValueError(
            f"it is binary, in no format that is known (it begins {start[:8].hex(' ')}); "
            "export the times and sizes as CSV"
        )
    # Numbers are the same in every legacy code page; only the spelling of names depends on it.
    return "utf-8" if is_utf8 else "cp1252"


def all_lines(path: Path, encoding: str) -> Generator[tuple[int, str], None, None]:
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(file, 1):
            yield number, line.strip("\n\ufeff\x1a\u200b")


def _is_comment(line: str) -> bool:
    text = line.lstrip(' \t"')
    return text.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(text)


def _lines(path: Path, encoding: str, first: int = 1) -> Generator[tuple[int, str], None, None]:
    for number, line in all_lines(path, encoding):
        if number >= first and line.strip(' \t,;|"\xa0') and not _is_comment(line):
            yield number, _TRAILING_COMMENT.sub(r"\1", line) if "#" in line else line


def _split(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    numbers: list[int] = []  # of the lines in the current record

    def texts() -> Iterator[str]:
        for number, line in lines:
            numbers.append(number)
            if delimiter == " ":
                line = _SPACED_DATE.sub("T", line.replace("\t", " ").strip())
            yield line.rstrip(" ") + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True, strict=True):
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise ValueError(f"line {numbers[0]} cannot be split ({error}); check its quotes") from None


def _split_loosely(lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    """Line by line, so that a stray quote in a title cannot swallow the table."""
    rows = []
    for number, line in lines:
        try:
            cells = next(_split([(number, line)], delimiter))[1]
        except ValueError:
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
        if delimiter == " ":  # "time (s)" is one name
            cells = re.sub(r"\n(?=[(\[])", " ", "\n".join(cells)).split("\n")
        rows.append((number, cells))
    return rows


def _shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual number of cells in a data row, and the columns that mostly hold values."""
    data = [cells for _, cells in rows if any(map(is_value, cells))]
    if not data:
        return 0, []
    width = Counter(map(len, reversed(data))).most_common(1)[0][0]
    return width, [c for c in range(width) if 2 * sum(_values_in(r, [c]) for r in data) > len(data)]


def _values_in(cells: list[str], columns: list[int]) -> int:
    return sum(column < len(cells) and is_value(cells[column]) for column in columns)


def _fitness(head: list[tuple[int, str]], delimiter: str) -> float:
    """The values that it finds. Text and dates hold spaces too, so those must find little else."""
    rows = _split_loosely(head, delimiter)
    width, values = _shape(rows)
    found = sum(_values_in(cells, values) for _, cells in rows)
    # A last column that is often empty still shows in the header, and in each row's delimiter.
    has_header = any(len(cells) > 1 and not any(map(is_value, cells)) for _, cells in rows)
    ends_empty = 4 * sum(line.endswith(delimiter) for _, line in head) > len(head)
    if width < 2 and not (has_header and ends_empty and delimiter != " "):
        return found / 100
    return found * (len(values) / width) ** 2 if delimiter == " " else found


def _known_names(cells: list[str]) -> int:
    return sum(split_name(cell)[0] is not None for cell in cells)


def _find_header(above: list[Row], width: int) -> int | None:
    """Of the wide enough rows of text, the one with the most usual names; the last among equals."""
    candidates = [
        (_known_names(cells), index)
        for index, (_, cells) in enumerate(above)
        if len(cells) >= width
        and not any(map(is_value, cells))
        and not _looks_damaged(cells, width)
    ]
    return max(candidates)[1] if candidates else None


def _looks_damaged(cells: list[str], width: int) -> bool:
    missing = any(
        cell.lower().lstrip("+-") in ("nan", "inf", "na", "n/a", "null") for cell in cells
    )
    return (
        missing
        or bool(cells and is_value(cells[0]))
        or (len(cells) == width and any(map(is_value, cells)))
    )


def _commented_header(path: Path, encoding: str, delimiter: str, width: int) -> list[str]:
    """Names in a comment above the data, as numpy.savetxt writes them."""
    names: list[str] = []
    for number, line in islice(all_lines(path, encoding), HEAD):
        if _is_comment(line):
            text = line.lstrip("#% \t") or "#"
            splits = [_split_loosely([(number, text)], mark)[0][1] for mark in (delimiter, *",| ")]
            for cells in splits:
                # Few words, or words between spaces, may be only a sentence, so must say more.
                least = min(width, 1 if re.search(r"[,;|\t]", text) and width > 2 else 2)
                if len(cells) == width and _known_names(cells) >= least:
                    names = cells
            spaced = re.split(r"\s{2,}|\t", text.strip())  # these may name optional columns too
            if len(spaced) >= width > 1 and _known_names(spaced) >= 2:
                names = spaced[:width]
        elif line.strip():
            break
    return names
