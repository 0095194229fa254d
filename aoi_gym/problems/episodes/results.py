"""`solve` and `evaluate` with `slots` or a `discount`."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems import kind_of
from aoi_gym.problems.episodes import settling, sums
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_gym.problems.episodes.policies import EpisodeRule
from aoi_gym.problems.episodes.settling import Player, Summed
from aoi_gym.problems.episodes.subjects import Subject, subject_of
from aoi_gym.problems.episodes.values import ValueTable
from aoi_gym.problems.model.exact.caps import TOLERANCE, checked_tolerance
from aoi_gym.problems.model.exact.structure import Structure, covered_states
from aoi_gym.problems.model.exact.tables import Caps
from aoi_gym.support.arrays import Array
from aoi_gym.support.checks import whole_number
from aoi_gym.support.errors import AccuracyWarning, MayBeInfinite
from aoi_gym.support.scores import Compared, Estimate
from aoi_gym.support.values import kept_by

_NOTABLE = 0.05  # of the slots in which the rule ever changes


class Yardstick:
    """The optimum and the base of one criterion. It finds each when that is first needed."""

    def __init__(self, problem: Any, criterion: Criterion, tolerance: float = TOLERANCE) -> None:
        self.subject, self.criterion = subject_of(problem), criterion
        self.tolerance = checked_tolerance(tolerance)

    @cached_property
    def optimum(self) -> Estimate:
        return self.settled(None)[1]

    @cached_property
    def base(self) -> Estimate:
        least = Estimate(math.inf)
        for name, policy in self.subject.baselines.items():
            try:
                least = min(least, self.settled(Player(self.subject, self.criterion, policy))[1])
            except MayBeInfinite:
                warnings.warn(
                    f"the baseline {name} may have an infinite cost, and the score leaves it out",
                    AccuracyWarning,
                    stacklevel=2,
                )
        return least

    def settled(self, player: Player | None) -> tuple[Summed, Estimate]:
        self.subject.space.require_unchanged()
        return settling.settled_sum(self.subject, self.criterion, player, self.tolerance)


@dataclass(frozen=True)
class _Result(Compared):
    link: Any
    slots: int | None
    discount: float
    total_cost: float
    error_bound: float
    _yardstick: Yardstick = field(repr=False, compare=False)
    _caps: Caps = field(repr=False, compare=False)

    def values(self, observations: Any, slots_left: int | None = None) -> Array:
        """The expected sum of costs from each on. It is minus what a critic should say.

        Args:
            observations: One or a batch, from the bare environment.
            slots_left: With `slots`: how many, this one included. By default all are.

        Raises:
            ValueError: An observation does not fix the state.
            LimitError: They need too many states.
        """
        return self._table(slots_left).of_observations(observations)[..., 0]

    def action_values(self, observations: Any, slots_left: int | None = None) -> Array:
        """[observation, action]: like `values`, if that action is taken first."""
        return self._table(slots_left).of_observations(observations)[..., 1:]

    def _table(self, slots_left: int | None) -> ValueTable:
        left, kept = self._checked_left(slots_left), kept_by(self)
        if "table" not in kept or kept["left"] != left:
            criterion, played = Criterion(left, self.discount), (self.slots or 0) - (left or 0)
            subject = self._yardstick.subject
            table = ValueTable(subject, criterion, self._player(), self._caps, played)
            kept.update(table=table, left=left)
        return kept["table"]

    def _checked_left(self, slots_left: int | None) -> int | None:
        if slots_left is None:
            return self.slots
        if whole_number("slots_left", slots_left) > (self.slots or 0):
            raise ValueError(f"slots_left is {slots_left}, and slots is {self.slots}; give fewer")
        return int(slots_left)

    def _player(self) -> Player | None:
        return None

    def _own(self) -> Estimate:
        return Estimate(self.total_cost, self.error_bound)

    def _optimum(self) -> Estimate:
        return self._yardstick.optimum

    def _base(self) -> Estimate:
        return self._yardstick.base


@dataclass(frozen=True)
class EpisodeEvaluation(_Result):
    """A policy's sum of costs after a reset: minus the return that an RL library prints.

    Its `optimal_cost`, `gap` and `score` are by the same sum. The score is 0 at the best baseline.

    Attributes:
        link: The problem.
        slots, discount: As they were asked for. By default they are None and 1.
        total_cost: The expected sum of discount**t times the cost of slot t, from t = 0.
        error_bound: An estimate of what the caps and rounding change in that.
    """

    def _player(self) -> Player | None:
        if "player" not in (kept := kept_by(self)):
            raise ValueError("the policy was not pickled; evaluate it again for its values")
        return kept["player"]


class RuleAt(NamedTuple):
    """The best rule in one slot. `aoi_gym.plots.action_map` draws it."""

    link: Any
    slots_left: int | None
    structure: Structure


@dataclass(frozen=True)
class EpisodeSolution(_Result):
    """The least sum of costs after a reset. `str` gives the rule in words.

    Attributes:
        link: The problem.
        slots, discount: As they were asked for. By default they are None and 1.
        total_cost: The expected sum of discount**t times the cost of slot t, from t = 0.
        error_bound: An estimate of what the caps and rounding change in that.
        policy: One that reaches it. With `slots` it has memory, and counts the slots in its state.
    """

    policy: Any
    _chain: sums.WeightedChain = field(repr=False, compare=False)
    _knows_long_run: bool = field(repr=False, compare=False)

    @cached_property
    def average_cost(self) -> float | None:
        """The long-run average cost of the best discounted rule. None with `slots`."""
        if self.slots is not None:
            return None
        if not self._knows_long_run:
            fields = self._yardstick.subject.space.slot.fields
            settling.warn_of_the_long_run({fields[place]: cap for place, cap in self._caps.items()})
        return kind_of(self.link).evaluate(self.policy).average_cost

    @property
    def structure(self) -> Structure:
        """That of the first slot's rule."""
        return self.rule_at().structure

    def rule_at(self, slots_left: int | None = None) -> RuleAt:
        """The rule with so many slots left, this one included. By default all are."""
        left, kept = self._checked_left(slots_left), kept_by(self)
        if ("rule", left) not in kept:
            # The values are settled for every state that is told of, and the policy only where
            # it goes in that slot.
            tables, slot = self._chain.tables, self._yardstick.subject.space.slot
            covered = covered_states(self._chain)[0]
            by_action = np.zeros(tables.costs.shape)
            by_action[covered] = self._table(left).of(tables.states[covered])[:, 1:]
            is_best = sums.best_actions(tables, by_action)
            chain = replace(self._chain, chances=tables.certain(is_best.argmax(axis=1)))
            kept["rule", left] = RuleAt(self.link, left, Structure(slot, chain, is_best))
        return kept["rule", left]

    def telling_rules(self) -> list[RuleAt]:
        """That of the first slot. If the rule changes towards the end, also two from there."""
        if self.slots is None:
            return [self.rule_at()]
        usual = np.flatnonzero(self._chain.shares > 1e-6)
        first, shares = self.policy.actions_in(0, usual), self._chain.shares[usual]
        changed = np.array(
            [shares @ (self.policy.actions_in(slot, usual) != first) for slot in range(self.slots)]
        )
        left = self.slots - int(np.argmax(changed > _NOTABLE * changed.max()))
        chosen = [self.slots, left, (left + 1) // 2] if changed.any() else [self.slots]
        return [self.rule_at(each) for each in dict.fromkeys(chosen)]

    def __str__(self) -> str:
        parts = []
        for rule in self.telling_rules():
            if rule.slots_left is not None:
                parts.append(f"With {rule.slots_left:,} slots left")
            parts.append(str(rule.structure))
        return "\n".join(parts)


def solve(yardstick: Yardstick) -> EpisodeSolution:
    subject, criterion = yardstick.subject, yardstick.criterion
    found, total = yardstick.settled(None)
    chain, yardstick.optimum, knows_long_run = found.chain, total, False
    policy: Any
    if found.chosen is None:
        found, knows_long_run = settling.for_the_long_run(
            subject, criterion, found, yardstick.tolerance
        )
        policy = subject.as_policy(subject.table(found.chain.tables, found.chain.chances))
    else:
        policy = EpisodeRule(
            subject.problem, subject.table(chain.tables, chain.chances), found.chosen
        )
    known = (subject.problem, *criterion, *total, yardstick, chain.tables.caps)
    return EpisodeSolution(*known, policy, chain, knows_long_run)


def evaluate(
    policy: PolicyLike, yardstick: Yardstick, deterministic: bool = True
) -> EpisodeEvaluation:
    subject: Subject = yardstick.subject
    player = Player(subject, yardstick.criterion, policy, deterministic)
    found, total = yardstick.settled(player)
    caps = found.chain.tables.caps
    result = EpisodeEvaluation(subject.problem, *yardstick.criterion, *total, yardstick, caps)
    kept_by(result)["player"] = player
    return result
