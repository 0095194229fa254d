"""Which rows belong to the flow that the user means."""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from aoi_gym.logs.readers.columns import find_column
from aoi_gym.logs.readers.sheet import Sheet

Where = Mapping[str, Any] | Sequence[str] | str | None
Key = tuple[str, ...]  # a flow's cells

_FLOW_NAME = re.compile(
    r"(?:ip|ipv6|tcp|udp|eth)?(?:source|destination|src|dst)(?:ip|port|addr|address)?"
    r"|[sd]port|topic|canid|flow|flowid|streamindex|codectype|mediatype|direction"
)
_MOST_FLOWS, _MOST_LISTED = 100_000, 5


class Flows:
    """Filters rows by `where`. It counts the flows too, to warn of those that are mixed unasked."""

    def __init__(self, sheet: Sheet, where: Where) -> None:
        self._names = sheet.names
        self._wanted: dict[int, set[Any]] = {}
        for name, value in pairs_of(where):
            column = find_column("--where", name, (), sheet.names, sheet.width)
            assert column is not None
            self._wanted.setdefault(column, set()).add(comparable(str(value).strip()))
        self._places = [sheet.names.index(name) for name in sheet.place_names]
        telling = _flow_columns(sheet) if sheet.flow_names or not self._wanted else []
        self.columns = list(dict.fromkeys([*self._wanted, *telling, *self._places]))
        self._rows: Counter[Key] = Counter()
        self._verdicts: dict[Key, bool] = {}

    def keeps(self, cells: list[str]) -> bool:
        if not self.columns:
            return True
        flow = tuple([cells[column] if column < len(cells) else "" for column in self.columns])
        if (kept := self._verdicts.get(flow)) is None:
            values = zip(flow, self._wanted.values(), strict=False)
            kept = all(comparable(cell) in wanted for cell, wanted in values)
            if len(self._verdicts) >= _MOST_FLOWS:
                return kept
            self._verdicts[flow] = kept
        self._rows[flow] += 1
        return kept

    def report(self, kept_rows: int, may_mix: bool = False) -> None:
        if self._wanted and self._rows and not kept_rows:
            choices = self._largest(self._counted_by(list(self._wanted)), list(self._wanted))
            raise ValueError(f"no row matches --where; these would:{choices}")
        telling = [column for column in self.columns if column not in self._places]
        if not (self._wanted or may_mix) and len(flows := self._counted_by(telling)) > 1:
            warnings.warn(
                f"the file mixes {len(flows):,} flows, which are read as one source. Choose "
                f"one of the largest with:{self._largest(flows, telling)}",
                stacklevel=1,
            )
        kept = [flow for flow, is_kept in self._verdicts.items() if is_kept]
        if len({self._cut(flow, telling) for flow in kept}) < len(kept):
            choices = self._largest(self._counted_by(self._places, kept), self._places)
            warnings.warn(
                "a flow was seen on several interfaces or in both directions, so each of its "
                f"packets may be counted twice. Choose one with:{choices}",
                stacklevel=1,
            )

    def kept_values(self, name: str) -> set[str]:
        """Those of a flow's column, in the rows that are kept."""
        column = self._names.index(name)
        kept = (flow for flow, is_kept in self._verdicts.items() if is_kept)
        return {self._cut(flow, [column])[0] for flow in kept}

    def _cut(self, flow: Key, columns: list[int]) -> Key:
        return tuple(flow[self.columns.index(column)] for column in columns)

    def _counted_by(self, columns: list[int], flows: list[Key] | None = None) -> Counter[Key]:
        counts: Counter[Key] = Counter()
        for flow in self._rows if flows is None else flows:
            counts[self._cut(flow, columns)] += self._rows[flow]
        return counts

    def _largest(self, counts: Counter[Key], columns: list[int]) -> str:
        lines = []
        for flow, rows in counts.most_common(_MOST_LISTED):
            # Name columns until no other flow fits.
            options, alike = [], list(counts)
            for index, column in enumerate(columns):
                fewer = [other for other in alike if other[index] == flow[index]]
                if column in self._wanted or len(fewer) < len(alike):
                    name = self._names[column] if column < len(self._names) else column + 1
                    options.append("--where " + shlex.quote(f"{name}={flow[index]}"))
                alike = fewer
            lines.append(f"\n  {' '.join(options)}  ({rows:,} rows)")
        return "".join(lines)


def _flow_columns(sheet: Sheet) -> list[int]:
    if sheet.flow_names is not None:
        return [sheet.names.index(name) for name in sheet.flow_names]
    plain_names = (re.sub(r"[\W_]", "", name.lower()) for name in sheet.names)
    return [index for index, name in enumerate(plain_names) if _FLOW_NAME.fullmatch(name)]


def pairs_of(where: Where) -> list[tuple[str, Any]]:
    if isinstance(where, Mapping):
        return list(where.items())
    texts = [where] if isinstance(where, str) else list(where or ())
    if bad := [text for text in texts if "=" not in text]:
        raise ValueError(f"cannot read --where {bad[0]!r}; write COLUMN=VALUE")
    return [(text.partition("=")[0], text.partition("=")[2]) for text in texts]


def comparable(cell: str) -> Any:
    """80 is 80.0, and UDP is udp. 1E2 may be a CAN id, so it stays text."""
    try:
        return Decimal(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else cell.casefold()
    except InvalidOperation:
        return cell
