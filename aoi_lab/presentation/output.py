"""Text, tables and progress bars for people. Users' text is never read as markup."""

import io
import logging
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.table import Table

from aoi_gym.support.files import printable, shortened

LONGEST_MESSAGE = 1500


class Output:
    """Standard output, unless the command was asked for JSON.

    Text is held back until `flush`, so that no reader can keep a command from writing its files.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._held, terminal = io.StringIO(), sys.stdout.isatty()
        self._console = Console(
            file=self._held,
            quiet=quiet,
            markup=False,
            highlight=False,
            emoji=False,
            force_terminal=terminal,
            width=None if terminal else 200,
        )

    def flush(self) -> None:
        write_or_drop(sys.stdout, self._held.getvalue())
        self._held.seek(0)
        self._held.truncate()

    def say(self, text: str = "") -> None:
        self._console.print(harmless(text), soft_wrap=True)

    def table(
        self, columns: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int = 1
    ) -> None:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
        for index, column in enumerate(columns):
            table.add_column(
                harmless(column),
                justify="left" if index < text_columns else "right",
                overflow="fold",
            )
        for row in rows:
            table.add_row(*(harmless(str(cell)) for cell in row))
        self.say()
        self._console.print(table)
        self.say()


def write_or_drop(stream: TextIO, text: str) -> None:
    """A reader that has gone, as in `aoi-gym solve | head`, must not stop the work."""
    encoding = stream.encoding or "utf-8"
    try:
        text = text.translate({} if "utf" in encoding.lower() else {0x2500: "-"})
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def harmless(text: str) -> str:
    """With nothing that a terminal would obey, since names from files and networks get into it."""
    return "\n".join(map(printable, text.split("\n")))


def tell(text: str) -> None:
    """A line on standard error, at once."""
    write_or_drop(sys.stderr, shortened(harmless(text), LONGEST_MESSAGE) + "\n")


class _PatientConsole(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True  # rich would exit


class _FirstMessage(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())
        logging.getLogger("aoi_gym").setLevel(logging.WARNING)


def announce_compiling() -> None:
    """Say so, once, if this process has to compile."""
    logger = logging.getLogger("aoi_gym")
    logger.handlers, logger.propagate = [_FirstMessage()], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yields a function of (done, total, note). It draws on standard error."""
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    bar = progress.Progress(*columns, console=_PatientConsole(stderr=True), refresh_per_second=4)
    task = bar.add_task(title, total=None, note="")

    def update(done: int, total: int, note: str) -> None:
        bar.start()  # only now, so that bad input gets its error with no bar above it
        bar.update(task, completed=done, total=total, note=harmless(note))

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


def number(value: float | None, form: str = ".6f") -> str:
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return str(value)
    if abs(value) >= (1e4 if form.endswith("%") else 1e7):
        return f"{100 * value:.2e}%" if form.endswith("%") else f"{value:.3e}"
    return format(value, "z" + form)


def in_milliseconds(seconds: float) -> str:
    """With at least three digits."""
    value = 1000 * seconds
    if abs(value) >= 1000:
        return f"{value:z,.0f}"
    return f"{value:z.1f}" if abs(value) >= 10 else f"{value:z.3g}"


def column_in_words(info: dict[str, Any]) -> str:
    name = f" {info['name']!r}" if info["name"] else ""
    source = "assumed" if info["unit_from"] == "assumed" else f"from the {info['unit_from']}"
    return f"column {info['number']}{name}, in {info['unit']} ({source})"
