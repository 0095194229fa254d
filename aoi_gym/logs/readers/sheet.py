"""Named columns of text: what every format's reader gives to the one selection step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

MAX_ROWS = 5_000_000
MAX_BYTES = 2**31
HEAD = 300  # rows that are looked at to tell a file's shape

Row = tuple[int, list[str]]  # its number, and its cells


@dataclass(frozen=True)
class Sheet:
    """
    Attributes:
        names: Empty without a header.
        unit: What a row is called, such as "line" or "packet".
        remarks: Comments and titles, which may state units.
        decimal_mark: If the format settles it.
        delimiter: Of a text table. Then rows can be ragged, and `value_columns` hold numbers.
        flow_names: The columns that tell flows apart, if the format settles that.
        place_names: Those that say where a row was recorded. Several places may see one packet.
        rates_are_offered: They say what a sender put out, whatever became of it.
    """

    format: str
    names: list[str]
    width: int
    rows: Callable[[], Iterator[Row]]
    unit: str = "line"
    remarks: list[str] = field(default_factory=list)
    decimal_mark: str | None = "."
    encoding: str | None = None
    delimiter: str | None = None
    value_columns: list[int] = field(default_factory=list)
    titles: list[Row] = field(default_factory=list)
    flow_names: list[str] | None = None
    place_names: list[str] = field(default_factory=list)
    rates_are_offered: bool = False


def seconds_text(ticks: int, places: int) -> str:
    """A whole number of 10^-places seconds, exactly."""
    whole, part = divmod(abs(ticks), 10**places)
    sign = "-" if ticks < 0 else ""
    return f"{sign}{whole}.{part:0{max(places, 1)}}"
