"""What a backward pass can leave behind: its decisions as thresholds, and its values."""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.steps import NEVER, Graph
from aoi_gym.link import AGE_LIMIT
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import inlined, int64

TIE = 2e-14  # values closer than this, relatively, differ by rounding alone
_ROW, _COLUMN, _FIRST, _LAST = range(4)


class Record(NamedTuple):
    rule_ages: int  # the rule is recorded at the ages below this
    holds_on: bool  # older ages act as the last of those; else they take only `forced` arrivals
    last_switch: Array  # [row, arrival]
    newest: Array  # [row, arrival]: its latest exception
    edges: Array  # [row]: how many of the arrivals have a threshold so far
    exceptions: Array  # rows of (row, column, first age, last age); [0, 0] counts them
    after: Array  # [age, node], for as many ages as it has room for

    @classmethod
    def of_rule(cls, graph: Graph, ages: int, holds_on: bool, room: int) -> "Record":
        rows, count = len(graph.rows), len(graph.arrivals)
        tables, exceptions = np.zeros((2, rows, count), np.int64), np.zeros((room, 4), np.int64)
        edges = np.zeros(rows, np.int64)
        return cls(
            rule_ages=ages,
            holds_on=holds_on,
            last_switch=tables[0],
            newest=tables[1],
            edges=edges,
            exceptions=exceptions,
            after=NOTHING.after,
        )

    @property
    def found(self) -> int:
        """How many exceptions there are. If they had no room, some were lost."""
        return int(self.exceptions[0, 0])


_EMPTY = np.zeros((1, 4), np.int64)
NOTHING = Record(
    rule_ages=0,
    holds_on=False,
    last_switch=_EMPTY,
    newest=_EMPTY,
    edges=_EMPTY[0],
    exceptions=_EMPTY,
    after=np.empty((0, 0)),
)


@inlined
def _next_difference(edges: Array, cuts: Array, first: int) -> int:
    for row in range(np.uint64(first), np.uint64(len(edges))):
        if edges[row] != cuts[row]:
            return int64(row)
    return len(edges)


@inlined
def record_age(
    graph: Graph, record: Record, age: int, after: Array, cuts: Array, epoch_cost: float
) -> None:
    """Extend the thresholds by one age. A tie goes whichever way keeps them thresholds."""
    for node in range(len(after) if age < len(record.after) else 0):
        record.after[age, node] = after[node]
    if age >= record.rule_ages:
        return
    rows, (last_switch, newest, edges, exceptions) = graph.rows, record[2:6]
    count, buffer, top = len(graph.arrivals), len(after) > graph.places, age == record.rule_ages - 1
    always = top & record.holds_on
    row, every = int64(-1), buffer | top
    # Without a buffer, only arrivals between the thresholds' edge and the cut can be news.
    while (row := row + 1 if every else _next_difference(edges, cuts, row + 1)) < len(rows):
        edge, cut = edges[row], int64(cuts[row])
        forced, youngest = int64(rows[row].forced), rows[row].youngest
        exists = (age >= youngest) | (always & (youngest < NEVER))
        first, end = (0, count) if every else (min(edge, cut), max(edge, cut))
        for column in range(first, end if exists | top else 0):
            begun = after[graph.start_row[column]]
            worse, tie = begun - after[row], TIE * (abs(begun) + epoch_cost)
            if buffer:
                worse -= after[graph.places + column * len(rows) + row]
            if last_switch[row, column] == 0:
                gains = exists & ((worse < -tie) | (always & (row == 0) & (worse <= tie)))
                if gains | (column < forced):
                    last_switch[row, column] = AGE_LIMIT if always | (column < forced) else age
                    edges[row] = max(edges[row], column + 1)
            elif (worse > tie) & (column >= forced):
                index = newest[row, column]
                if exceptions[index, _FIRST] != age + 1:
                    exceptions[0, 0] += 1
                    index = newest[row, column] = min(exceptions[0, 0], len(exceptions) - 1)
                    exceptions[index, _ROW], exceptions[index, _COLUMN] = row, column
                    exceptions[index, _LAST] = age
                exceptions[index, _FIRST] = age
