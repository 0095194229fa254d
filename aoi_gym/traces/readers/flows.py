"""Which rows belong to the flow that the user means."""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from aoi_gym.traces.readers.columns import find_column
from aoi_gym.traces.readers.sheet import Sheet

Where = Mapping[str, Any] | Sequence[str] | str | None

_FLOW_NAME = re.compile(
    r"(?:ip|ipv6|tcp|udp|eth)?(?:source|destination|src|dst)(?:ip|port|addr|address)?"
    r"|[sd]port|topic|canid|flow|flowid|streamindex|codectype|mediatype|direction"
)
_MOST_FLOWS, _MOST_LISTED = 100_000, 5


class Flows:
    """Filters rows by `where`. With no filter it counts the flows, to warn if there are several."""

    def __init__(self, sheet: Sheet, where: Where) -> None:
        self._names = sheet.names
        self._wanted: dict[int, set[Any]] = {}
        for name, value in _pairs(where):
            column = find_column("--where", name, (), sheet.names, sheet.width)
            assert column is not None
            self._wanted.setdefault(column, set()).add(_comparable(str(value).strip()))
        self.columns = list(self._wanted) or [
            index
            for index, name in enumerate(sheet.names)
            if _FLOW_NAME.fullmatch(re.sub(r"[\W_]", "", name.lower()))
            or (name in ("protocol", "channel", "id") and sheet.unit in ("packet", "frame"))
        ]
        self._rows: Counter[tuple[str, ...]] = Counter()
        self._verdicts: dict[tuple[str, ...], bool] = {}

    def keeps(self, cells: list[str]) -> bool:
        if not self.columns:
            return True
        flow = tuple([cells[column] if column < len(cells) else "" for column in self.columns])
        if (kept := self._verdicts.get(flow)) is None:
            values = zip(flow, self._wanted.values(), strict=False)
            kept = all(_comparable(cell) in wanted for cell, wanted in values)
            if len(self._verdicts) >= _MOST_FLOWS:
                return kept
            self._verdicts[flow] = kept
        self._rows[flow] += 1
        return kept

    def report(self, kept_rows: int) -> None:
        if self._wanted and self._rows and not kept_rows:
            raise ValueError(f"no row matches --where; these would:{self._largest()}")
        if not self._wanted and len(self._rows) > 1:
            warnings.warn(
                f"the file mixes {len(self._rows):,} flows, which are read as one source. Choose "
                f"one of the largest with:{self._largest()}",
                stacklevel=1,
            )

    def _largest(self) -> str:
        lines = []
        for flow, rows in self._rows.most_common(_MOST_LISTED):
            # Name columns until no other flow fits.
            options, alike = [], list(self._rows)
            for index, column in enumerate(self.columns):
                fewer = [other for other in alike if other[index] == flow[index]]
                if self._wanted or len(fewer) < len(alike):
                    name = self._names[column] if column < len(self._names) else column + 1
                    options.append("--where " + shlex.quote(f"{name}={flow[index]}"))
                alike = fewer
            lines.append(f"\n  {' '.join(options)}  ({rows:,} rows)")
        return "".join(lines)


def _pairs(where: Where) -> list[tuple[str, Any]]:
    if isinstance(where, Mapping):
        return list(where.items())
    texts = [where] if isinstance(where, str) else list(where or ())
    if bad := [text for text in texts if "=" not in text]:
        raise ValueError(f"cannot read --where {bad[0]!r}; write COLUMN=VALUE")
    return [(text.partition("=")[0], text.partition("=")[2]) for text in texts]


def _comparable(cell: str) -> Any:
    """80 is 80.0, and UDP is udp. 1E2 may be a CAN id, so it stays text."""
    try:
        return Decimal(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else cell.casefold()
    except InvalidOperation:
        return cell
