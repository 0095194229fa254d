"""A sum of costs, with the caps raised until it stops moving."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.episodes import sums
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.episodes.policies import EpisodeRule
from aoi_gym.problems.episodes.subjects import Subject
from aoi_gym.problems.model.exact.caps import CapSearch
from aoi_gym.problems.model.exact.following import ROUNDING
from aoi_gym.problems.model.exact.quantities import cost_of
from aoi_gym.problems.model.exact.space import Ask
from aoi_gym.problems.model.exact.tables import Caps, ModelChain, ModelTables
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError, ModelError
from aoi_gym.support.scores import Estimate

_LONG_RUN_STATES, _LONG_RUN_CAP = 500_000, 2**14


class Summed(NamedTuple):
    """At given caps. `chosen` is [slot, state]: the best actions, for the optimum of an episode."""

    chain: sums.WeightedChain
    ask: Ask
    uncertainty: float
    chosen: Array | None = None


class Player:
    """A policy, as its chances in each slot."""

    def __init__(
        self, subject: Subject, criterion: Criterion, policy: PolicyLike, deterministic: bool = True
    ) -> None:
        self._rule = policy if isinstance(policy, EpisodeRule) and criterion.slots else None
        self.ask = None if self._rule else subject.ask(policy, deterministic)

    def plan(self, tables: ModelTables) -> sums.Plan:
        if self.ask is not None:
            chances = self.ask(tables.states)
            return lambda slot: chances
        assert self._rule is not None
        rule, rows = self._rule, self._rule.rows_of(tables.states)
        return lambda slot: tables.certain(rule.actions_in(slot, rows))


class _SumSearch(CapSearch[Summed]):
    """A field that grows for good does not make such a sum infinite."""

    def _towards_traps(self, *arguments: object) -> Caps:
        return {}

    def _keeps_growing(self) -> bool:
        return False


def settled_sum(
    subject: Subject, criterion: Criterion, player: Player | None, tolerance: float
) -> tuple[Summed, Estimate]:
    """Of the `player`, or of the optimum."""
    space, attempt = subject.space, partial(summed_at, subject, criterion, player)
    search = _SumSearch(space, attempt, [cost_of(space)], tolerance, optimises=player is None)
    settled = search.settle(subject.first_caps)
    found, (mean, error) = settled.found, settled.means[0]
    return found, Estimate(criterion.weight * mean, criterion.weight * (error + found.uncertainty))


def summed_at(subject: Subject, criterion: Criterion, player: Player | None, caps: Caps) -> Summed:
    space, ask, chosen = subject.space, player and player.ask, None
    tables = space.tables_under(caps, ask) if ask else space.tables(caps)
    initial, noise = subject.initial(tables), 0.0
    if player is not None:
        plan = player.plan(tables)
    elif criterion.slots is not None:
        chosen = sums.best_by_slot(tables, criterion)
        plan = partial(_chances_in, tables, chosen)
    else:
        best = sums.discounted_optimum(tables, initial, criterion.discount)
        plan = partial(_chances_in, tables, best.chain.chances.argmax(axis=1)[None])
        noise = best.bounds[1] - best.bounds[0]
    chain = sums.weighted_chain(tables, initial, criterion, plan)
    ask = ask or subject.table(tables, chain.chances).action_probabilities
    return Summed(chain, ask, noise + 10 * ROUNDING * chain.scale, chosen)


def _chances_in(tables: ModelTables, chosen: Array, slot: int) -> Array:
    return tables.certain(chosen[slot])


def for_the_long_run(
    subject: Subject, criterion: Criterion, found: Summed, tolerance: float
) -> tuple[Summed, bool]:
    """The best discounted rule, at caps that it does not meet even if it is played for ever.

    A cap bends the rule, since the cost stops growing there. Also returns whether that succeeded.
    """
    while True:
        tables = found.chain.tables
        shares = ModelChain(tables, found.chain.chances).shares
        met = [field for field in tables.caps if shares[tables.at_cap(field)].sum() > tolerance]
        if not met:
            return found, True
        factor = 2 if len(met) == 1 else 1.4
        caps = tables.caps | {field: int(np.ceil(factor * tables.caps[field])) for field in met}
        if len(tables.states) > _LONG_RUN_STATES or max(caps.values()) > _LONG_RUN_CAP:
            return found, False
        try:
            found = summed_at(subject, criterion, None, caps)
        except (LimitError, ModelError):
            return found, False


def warn_of_the_long_run(caps: dict[str, int]) -> None:
    warnings.warn(
        f"in the long run this rule goes past its caps {caps}, where it acts as at them. The best "
        "discounted rule may act otherwise there, and have another average cost",
        AccuracyWarning,
        stacklevel=4,
    )
