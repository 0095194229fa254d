"""How far into old age an evaluation has to look, and what it does with the rest."""

import math
from typing import Literal

import numpy as np

from aoi_gym.exact.chain.costs import CostModel
from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.scoring.closure import Closure
from aoi_gym.exact.scoring.decisions import Decisions
from aoi_gym.exact.scoring.forward import forward_pass
from aoi_gym.link import AGE_LIMIT
from aoi_gym.penalty import Penalty
from aoi_gym.support.errors import LimitError

Tail = Literal["closed", "negligible", "assumed"]

NEGLIGIBLE = 1e-15
MAX_WORK = 40_000_000_000  # of the pass that runs every entry side by side
_CHEAP_WORK = 500_000_000
_ROUNDS = 50  # about as many passes find the rates by iteration
MAX_ENTRIES = 3001
MAX_RING = 100_000_000
# Budgets in states asked about, times the policy's cost of one answer.
_PATIENT_QUERIES = 200_000_000
_MAX_QUERIES = 4_000_000_000
_FEWEST_AGES = 1024  # examined one by one before any are sampled
_PROBES_PER_DOUBLING = 16


def choose_horizon(chain: Chain, decisions: Decisions, negligible: float) -> tuple[int, Tail]:
    """Return the horizon, and why the ages past it need no pass.

    "closed": the policy cannot change there. "negligible": no epoch gets there with that chance,
    less as much as an unbounded penalty has grown. "assumed": epochs do, but the policy was the
    same at every age sampled.
    """
    link, limit = chain.link, _age_limit(chain)
    settled = AGE_LIMIT if decisions.settled is None else decisions.settled
    seeds = chain.graph.entries["live"][:, None] * 1.0
    horizon, before = 2 * int(chain.nodes.size.max()) + 32, (0, float(len(seeds)))
    penalty = Penalty.of(link.penalty)
    weighs = link.penalty != "age" and penalty.settles_at is None
    if link.penalty != "age":
        limit = min(limit, CostModel(chain).oldest)
    if (
        decisions.settled is None
        and horizon * decisions.per_age * decisions.query.cost > _MAX_QUERIES
    ):
        raise LimitError(
            f"scoring this policy exactly takes over {horizon * decisions.per_age:,} questions, "
            "which is past the limit; use longer slots, or simulate"
        )
    while True:
        horizon = min(horizon, settled - 1, limit)
        decisions.examine(horizon + 1)
        if horizon == settled - 1:
            return horizon, "closed"
        flow = forward_pass(chain, decisions.changes(), horizon, seeds)
        left = float(flow.overflow.sum())
        if weighs:
            left *= float(penalty.at(horizon + chain.service.gaps[-1]) / penalty.at(2))
        if left < negligible:
            return horizon, "negligible"
        needed = _extrapolate(before, (horizon, left), negligible)

        if decisions.settled is None:
            cost = decisions.per_age * decisions.query.cost
            limit, patience = min(limit, _MAX_QUERIES // cost), _PATIENT_QUERIES // cost
            if needed > min(patience, limit) and horizon >= min(_FEWEST_AGES, patience // 2, limit):
                rows = Closure(chain, flow.table).rows_met(flow.overflow)
                if decisions.last_change(rows) <= horizon // 2:
                    surprise = decisions.first_surprise(_probe_ages(horizon), rows)
                    if surprise is None:
                        return horizon, "assumed"
                    if surprise > limit and needed > 4 * limit:
                        raise _unsettled(horizon, left, surprise)
        if horizon >= limit:
            raise _unsettled(horizon, left, horizon)
        before = (horizon, left)
        horizon = math.ceil(min(2 * horizon, max(1.05 * needed, 1.2 * horizon)))


def fits_side_by_side(chain: Chain, horizon: int, cheaply: bool = False) -> bool:
    """Whether one pass can run every entry, which a buffer multiplies, as a stream of its own."""
    graph, entries = chain.graph, int(chain.graph.entries["live"].sum())
    ring = (graph.depth + 4) * len(graph.slots) + min(int(chain.service.gaps[-1]), horizon)
    work = entries * (chain.work_per_age * horizon + entries**2 // 3)
    most = _CHEAP_WORK if cheaply and chain.link.buffer else 2 * MAX_WORK
    return entries <= MAX_ENTRIES and ring * (entries + 1) <= MAX_RING and work <= most


def _age_limit(chain: Chain) -> int:
    graph, entries = chain.graph, len(chain.graph.entries)
    streams = 2 if chain.link.buffer else entries
    if streams > MAX_ENTRIES or (graph.depth + 4) * len(graph.slots) * (streams + 1) > MAX_RING:
        raise LimitError(
            f"the link is too large to score a policy exactly: it has {len(graph.rows):,} link "
            f"states and {entries:,} ways for an epoch to begin; use longer slots, or simulate"
        )
    limit = MAX_WORK // (chain.work_per_age * (_ROUNDS if chain.link.buffer else streams + 16))
    short_gaps = chain.service.gaps[-1] * streams <= MAX_RING // 2
    return limit if short_gaps else min(limit, MAX_RING // 2 // streams)


def _extrapolate(earlier: tuple[int, float], later: tuple[int, float], negligible: float) -> float:
    """The age at which the mass left would be negligible, if it keeps its rate of decay."""
    decay = math.log(earlier[1] / later[1]) / (later[0] - earlier[0])
    return later[0] + math.log(later[1] / negligible) / decay if decay > 0 else math.inf


def _probe_ages(horizon: int) -> np.ndarray:
    count = 2 + math.ceil(_PROBES_PER_DOUBLING * math.log2(AGE_LIMIT / horizon))
    return np.unique(np.geomspace(horizon + 1, AGE_LIMIT, count).round().astype(np.int64))


def _unsettled(horizon: int, left: float, age: int) -> LimitError:
    return LimitError(
        f"the policy cannot be scored exactly within the limits: an epoch passes age {horizon:,} "
        f"with a chance of up to {min(left, 1):.2g}, and the policy still changes near age "
        f"{age:,}; make it independent of very old ages, or use simulate"
    )
