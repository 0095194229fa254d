"""The one description of a link that the solver and the evaluator share.

Time is cut at *opportunities*: the arrivals, or with `p` every slot, filled or not. An *epoch* runs
from one delivery to the next, and within it the age only grows. At each age there are

- *places*, where the link stands as an opportunity comes. The first are the rows of
  `policies.layout`, and there the policy chooses: switch to a start row, or skip;
- *nodes*, where it stands once that is decided. Each place has the node of its own number.

From a node, *moves* lead to places some slots older, and *exits* deliver. An exit leads to an
*entry*: the place and age at which the next epoch has its first opportunity. `steps.py` derives
all of these from the slot rules, and `holding.py` adds what a buffer needs.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.exact.chain.holding import add_holding
from aoi_gym.exact.chain.steps import Graph, Nodes, Service, tabulate
from aoi_gym.link import Link, opportunities, require_link
from aoi_gym.policies.layout import MAX_CELLS, Layout
from aoi_gym.support.errors import LimitError

EPSILON = 2.0**-52
MAX_ROWS = 1_000_000
_MAX_HOLDING = 4_000_000


class Chain(NamedTuple):
    link: Link
    layout: Layout
    service: Service
    nodes: Nodes
    graph: Graph

    @property
    def work_per_age(self) -> int:
        """Roughly the multiplications that one age costs in a pass."""
        graph = self.graph
        return len(graph.slots) + len(graph.move_chance) // 4 + len(graph.moves) + 32


def build_chain(link: Link) -> Chain:
    layout = Layout.of(require_link(link))
    gaps, gap_chance, filled = opportunities(link)
    rows = layout.row_count
    _require_small(link, rows)
    if filled < 1e-100:
        raise LimitError(f"p={filled} is below 1e-100, where costs overflow; use longer slots")
    if link.hidden:
        last, chances = link.max_size + 1 - link.sizes.support, link.sizes.probabilities
        arrival_chance = np.array([filled])
    else:
        last, chances, arrival_chance = _ONE, _SURE, link.sizes.probabilities * filled
    service = Service(last=last, chance=chances, loss=link.loss, gaps=gaps, gap_chance=gap_chance)
    nodes, graph = tabulate(
        layout=layout,
        rows=rows,
        arrival_chance=arrival_chance,
        no_arrival=1.0 - filled,
        priced=link.price > 0,
        service=service,
    )
    if link.buffer:
        graph = add_holding(graph, nodes, service)
    return Chain(link, layout, service, nodes, graph)


_ONE, _SURE = np.ones(1, np.int64), np.ones(1)


def _require_small(link: Link, rows: int) -> None:
    gaps, depth = link.gaps or (1,), 2
    if link.gaps:
        depth = 1 + max((gap for gap in gaps if gap < link.max_size), default=0)
    table, limit = rows * max(len(link.sizes), len(gaps), depth), MAX_CELLS
    if link.buffer:
        table, limit = rows * max(len(link.sizes), len(gaps)), _MAX_HOLDING
        if link.loss or link.gaps:
            table = max(table, rows * (link.max_size if link.loss else depth) // 5)
    if rows > MAX_ROWS or table > limit:
        raise LimitError(
            f"the link {link} is too large to solve exactly: it has {rows:,} link states (limit "
            f"{MAX_ROWS:,}) and a table of {table:,} (limit {limit:,}); use longer slots"
        )
