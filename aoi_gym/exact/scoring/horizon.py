"""How far into old age an evaluation has to look, and what it does with the rest."""

import math
from typing import Literal

import numpy as np

from aoi_gym.exact.chain.description import Chain, work_per_age
from aoi_gym.exact.scoring.closure import Closure
from aoi_gym.exact.scoring.decisions import Decisions
from aoi_gym.exact.scoring.forward import forward_pass
from aoi_gym.link import AGE_LIMIT
from aoi_gym.support.errors import LimitError

Tail = Literal["closed", "negligible", "assumed"]

NEGLIGIBLE = 1e-15
MAX_WORK = 40_000_000_000  # of the pass that runs every entry side by side
MAX_ENTRIES = 3000
MAX_RING = 100_000_000
# Budgets in states asked about, times the policy's cost of one answer.
_PATIENT_QUERIES = 200_000_000
_MAX_QUERIES = 4_000_000_000
_FEWEST_AGES = 1024  # examined one by one before any are sampled
_PROBES_PER_DOUBLING = 16


def choose_horizon(chain: Chain, decisions: Decisions) -> tuple[int, Tail]:
    """Return the horizon, and why the ages past it need no pass.

    "closed": the policy cannot change there. "negligible": no epoch gets there with a chance of
    1e-15. "assumed": epochs do, but the policy was the same at every age sampled.
    """
    limit = _age_limit(chain)
    settled = AGE_LIMIT if decisions.settled is None else decisions.settled
    seeds = np.ones((len(chain.entry_ages), 1))
    horizon, before = 2 * int(chain.sizes[-1]) + 32, (0, float(len(seeds)))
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
        flow = forward_pass(chain, decisions.changes(), horizon, seeds, False, False)
        left = float(flow.overflow.sum())
        if left < NEGLIGIBLE:
            return horizon, "negligible"
        needed = _extrapolate(before, (horizon, left))

        if decisions.settled is None:
            cost = decisions.per_age * decisions.query.cost
            limit, patience = min(limit, _MAX_QUERIES // cost), _PATIENT_QUERIES // cost
            if needed > patience and horizon >= min(_FEWEST_AGES, patience // 2, limit):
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


def _age_limit(chain: Chain) -> int:
    entries, rows = len(chain.entry_ages), len(chain.remaining)
    if entries > MAX_ENTRIES or (chain.depth + 4) * rows * (entries + 1) > MAX_RING:
        raise LimitError(
            f"the link is too large to score a policy exactly: it has {rows:,} link states and "
            f"{entries:,} ages at which an epoch can begin; use longer slots, or simulate"
        )
    limit = MAX_WORK // (work_per_age(chain) * (entries + 16))
    return limit if chain.gaps[-1] * entries <= MAX_RING else min(limit, MAX_RING // entries)


def _extrapolate(earlier: tuple[int, float], later: tuple[int, float]) -> float:
    """The age at which the mass left would be negligible, if it keeps its rate of decay."""
    decay = math.log(earlier[1] / later[1]) / (later[0] - earlier[0])
    return later[0] + math.log(later[1] / NEGLIGIBLE) / decay if decay > 0 else math.inf


def _probe_ages(horizon: int) -> np.ndarray:
    count = 2 + math.ceil(_PROBES_PER_DOUBLING * math.log2(AGE_LIMIT / horizon))
    return np.unique(np.geomspace(horizon + 1, AGE_LIMIT, count).round().astype(np.int64))


def _unsettled(horizon: int, left: float, age: int) -> LimitError:
    return LimitError(
        f"the policy cannot be scored exactly within the limits: an epoch passes age {horizon:,} "
        f"with a chance of up to {min(left, 1):.2g}, and the policy still changes near age "
        f"{age:,}; make it independent of very old ages, or use simulate"
    )
