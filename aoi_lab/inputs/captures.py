"""The options that say how to read a user's tables and captures."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from aoi_lab.inputs.flags import choice, option, positional, repeated
from aoi_lab.inputs.options import CommonOptions

if TYPE_CHECKING:
    from aoi_gym.traces import Capture
    from aoi_gym.traces.capacity import Capacity


@dataclass(kw_only=True)
class TableOptions(CommonOptions):
    where: Sequence[str] = repeated("COLUMN=VALUE", "keep only such rows, as in source=192.0.2.1")
    by: str | None = option("COLUMN", "treat this column's values as topics, each with its own age")
    start: str | None = option("TIME", "begin this long after the first row")
    stop: str | None = option("TIME", "end this long after the first row")
    time_format: str | None = option("FORMAT", "for dates that read two ways: '%d/%m/%Y %H:%M:%S'")
    time_unit: str | None = option("UNIT", "s, ms, us or ns (default: the header's, else s)")
    delimiter: str | None = option("NAME", "comma, semicolon, tab, pipe or space")
    decimal: Literal[".", ","] | None = choice("the decimal mark", ".", ",")
    encoding: str | None = option("NAME", "such as cp1251; it matters only for column names")

    def table_keywords(self) -> dict[str, Any]:
        names = "where by start stop time_format time_unit delimiter encoding"
        return {name: getattr(self, name) for name in names.split()} | {
            "decimal_mark": self.decimal
        }


@dataclass(kw_only=True)
class CaptureOptions(TableOptions):
    file: Path = positional(
        "FILE",
        "a table, pcap, pcapng, MCAP, JSON, xlsx or candump file, gzipped or not; - is standard "
        'input, and the word "example" a synthetic trace',
        Path,
    )
    merge: str | None = option("TIME", "sum rows that follow each other within this time")
    fps: str | None = option("N", "frames a second, for frame numbers or sizes alone")
    time_column: str | None = option("COLUMN", "a name, or a number from 1")
    size_column: str | None = option("COLUMN", "a name, or a number from 1")
    size_unit: str | None = option(
        "UNIT", "bytes, bits, kB or kbit (default: the header's, else bytes)"
    )
    size: str | None = option("SIZE", "one size for all updates, such as 1200B")
    time_kind: Literal["times", "gaps", "next"] | None = choice(
        "gaps are since the row before, next until the next row", "times", "gaps", "next"
    )

    @property
    def capture_file(self) -> Path:
        from aoi_gym.traces import EXAMPLE

        return EXAMPLE if str(self.file) == "example" and not self.file.exists() else self.file

    def read_capture(self, overhead: str | None = None) -> "Capture":
        from aoi_gym.traces import read_capture

        names = "merge fps time_column size_column size_unit size time_kind"
        own = {name: getattr(self, name) for name in names.split()}
        return read_capture(self.capture_file, overhead=overhead, **own, **self.table_keywords())


@dataclass(kw_only=True)
class RateOptions:
    rate: str | None = option("RATE", "the link's rate, such as 500kbit/s")
    capacity: Path | None = option(
        "FILE", "in place of --rate: a mahimahi trace, or a table of time and rate", Path
    )
    capacity_unit: str | None = option("UNIT", "of that table's rates, such as kbit/s")
    capacity_column: str | None = option("COLUMN", "that table's column of rates")
    capacity_time_column: str | None = option("COLUMN", "its column of times")
    capacity_time_unit: str | None = option("UNIT", "as --time-unit, for that table")
    capacity_time_format: str | None = option("FORMAT", "as --time-format, for that table")
    capacity_delimiter: str | None = option("NAME", "as --delimiter, for that table")
    capacity_decimal: Literal[".", ","] | None = choice("as --decimal, for that table", ".", ",")
    capacity_encoding: str | None = option("NAME", "as --encoding, for that table")
    capacity_where: Sequence[str] = repeated("COLUMN=VALUE", "as --where, for that table")

    def check_rate(self) -> None:
        if (self.rate is None) == (self.capacity is None):
            raise ValueError("give either --rate, such as 500kbit/s, or --capacity FILE")
        for name, value in vars(self).items():
            if name.startswith("capacity_") and value and self.capacity is None:
                raise ValueError(f"--{name.replace('_', '-')} needs --capacity; leave it out")

    def read_rate(self) -> "Fraction | Capacity":
        from aoi_gym.logs.readers.units import parse_rate
        from aoi_gym.traces import read_capacity

        if self.capacity is None:
            return parse_rate("--rate", self.rate or "")
        return read_capacity(
            self.capacity,
            self.capacity_unit,
            time_column=self.capacity_time_column,
            rate_column=self.capacity_column,
            time_unit=self.capacity_time_unit,
            time_format=self.capacity_time_format,
            delimiter=self.capacity_delimiter,
            decimal_mark=self.capacity_decimal,
            encoding=self.capacity_encoding,
            where=self.capacity_where,
        )
