"""`evaluate` for a model."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from aoi_gym.exact.departures import SMALLEST_SHARE
from aoi_gym.policies.base import PolicyLike
from aoi_gym.problems.model.exact.following import (
    ROUNDING,
    Followed,
    Remembered,
    follow,
    further_mean,
    mean_usage,
)
from aoi_gym.problems.model.exact.iteration import optimum_at
from aoi_gym.problems.model.exact.past_caps import SCANNED
from aoi_gym.problems.model.exact.quantities import function_of_state
from aoi_gym.problems.model.exact.solving import field_means
from aoi_gym.problems.model.exact.space import StateSpace
from aoi_gym.problems.model.exact.tables import ModelChain
from aoi_gym.problems.model.exact.yardstick import Yardstick, settled_under
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.policies import ConstantAction, StateTable
from aoi_gym.problems.model.slot import State
from aoi_gym.support.errors import AccuracyWarning
from aoi_gym.support.row_index import RowIndex
from aoi_gym.support.scores import Compared, Estimate
from aoi_gym.support.values import HasValues


class ModelDeparture(NamedTuple):
    """A state in which a policy takes a worse `action` than the `best`, with some `chance`.

    `excess` is in units of average cost, and `share` is its part of the whole excess. One row with
    the `state` None holds the rest: shares below 1e-6, and early choices that cannot be undone.
    """

    state: State | None
    action: str | None
    best: str | None
    chance: float | None
    excess: float
    share: float


@dataclass(frozen=True)
class ModelEvaluation(Compared, HasValues):
    """A policy's long-run figures on a `Model`, from its start.

    The `score` is 0 at the best of the model's baselines.

    Attributes:
        link: The model.
        average_cost: Infinite if a field grows for good, and the cost with it.
        usage: Its long-run mean.
        means: The long-run mean of each field, by its name.
        error_bound: An estimate of what the caps and rounding change in `average_cost`.
        caps: Of each unbounded field, by its name.
        why_infinite: In words, if the average cost is infinite.
    """

    link: Model
    average_cost: float
    usage: float
    means: dict[str, float]
    error_bound: float
    caps: dict[str, int]
    why_infinite: str | None
    _chain: ModelChain = field(repr=False, compare=False)
    _ask: Remembered | None = field(repr=False, compare=False)
    _tolerance: float = field(repr=False, compare=False)
    _space: StateSpace = field(repr=False, compare=False)
    _yardstick: Yardstick = field(repr=False, compare=False)

    def mean(self, quantity: str | Callable[[State], float]) -> float:
        """The long-run mean of a field, by its name, or of a function of the state.

        The caps rise as far as the function needs. Its mean may be infinite.
        """
        space = self._space
        if isinstance(quantity, str):
            return self.means[space.slot.fields[space.slot.place_of(quantity)]]
        live = self._ask if self._ask and self._ask.is_unchanged() else None
        chain, wanted = self._chain, function_of_state(space, quantity)
        found = Followed(chain, live or self._table.action_probabilities, ROUNDING * chain.scale)
        mean = further_mean(space, found, wanted, self._tolerance)
        if live is None and mean != wanted.mean(chain):
            warnings.warn(
                f"this mean needs states past the caps {self.caps}. The policy has changed or was "
                "not pickled, so it is taken to act there as at the caps; evaluate it again",
                AccuracyWarning,
                stacklevel=2,
            )
        return mean

    @cached_property
    def departures(self) -> list[ModelDeparture]:
        """Where the policy loses to the optimum, costliest first. Their shares add up to 1.

        Empty if the policy is optimal or its cost is infinite.
        """
        if not 0 < (excess := self._excess) < math.inf:
            return []
        space, names = self._space, self._space.slot.actions
        space.require_unchanged()
        solved_at = self._yardstick.solve().caps
        caps = {
            space.slot.place_of(name): max(cap, solved_at[name]) for name, cap in self.caps.items()
        }
        best = optimum_at(space.tables(caps), ROUNDING * 100)
        chain = follow(space, self._table.action_probabilities, caps).chain
        rows = RowIndex.of(best.tables.states).find(chain.tables.states)
        losses = np.nan_to_num(best.losses[rows], posinf=0.0)
        excesses = chain.shares[:, None] * chain.chances * losses
        found = [
            ModelDeparture(
                state=space.as_states(chain.tables.states[[index]])[0],
                action=names[action],
                best=names[int(best.chain.chances[rows[index]].argmax())],
                chance=float(chain.chances[index, action]),
                excess=float(excesses[index, action]),
                share=float(excesses[index, action]) / excess,
            )
            for index, action in np.argwhere(excesses >= SMALLEST_SHARE * excess)
        ]
        found.sort(key=lambda departure: -departure.excess)
        rest = excess - math.fsum(departure.excess for departure in found)
        if abs(rest) > 1e-9 * excess:
            found.append(ModelDeparture(None, None, None, None, excess=rest, share=rest / excess))
        return found

    def _valued_policy(self) -> PolicyLike:
        if self._ask is None or not self._ask.is_unchanged():
            raise ValueError("the policy has changed or was not pickled; evaluate it again")
        return self._ask

    def _own(self) -> Estimate:
        return Estimate(self.average_cost, self.error_bound)

    def _optimum(self) -> Estimate:
        if self.average_cost + self.error_bound < self._yardstick.solve().bounds[0]:
            self._yardstick.solve_again_from(self._chain.tables.caps)
        best = self._yardstick.solve()
        return Estimate(best.average_cost, best.bounds[1] - best.bounds[0])

    def _base(self) -> Estimate:
        optimum = self._optimum()
        return Estimate(self._yardstick.base_cost(), 9 * optimum.error + 1e-8 * abs(optimum.cost))

    @cached_property
    def _table(self) -> StateTable:
        """The policy as it was scored. Past the caps it acts as at them."""
        return StateTable(self.link, self._chain.tables.states, self._chain.chances, self.caps)

    def __getstate__(self) -> dict[str, Any]:
        """A function may not be picklable, and neither may the states in `departures`."""
        kept = {name: value for name, value in vars(self).items() if name != "departures"}
        return kept | {"_ask": None}


def evaluate(
    policy: PolicyLike,
    space: StateSpace,
    yardstick: Yardstick,
    tolerance: float,
    deterministic: bool = True,
) -> ModelEvaluation:
    """See `aoi_gym.evaluate`."""
    settled, slot = settled_under(policy, space, tolerance, deterministic), space.slot
    found, (cost, error) = settled.found, settled.means[0]
    chain, endless = found.chain, " and ".join(slot.fields[n] for n in settled.endless)
    if endless and not isinstance(policy, ConstantAction | StateTable):
        warnings.warn(
            f"under this policy {endless} can grow for good. That rests on asking it about every "
            f"value up to {SCANNED:,}, and a sample of larger ones",
            AccuracyWarning,
            stacklevel=4,
        )
    return ModelEvaluation(
        link=space.model,
        average_cost=cost,
        usage=mean_usage(space, found, tolerance),
        means=field_means(space, chain, settled.endless),
        error_bound=error + found.uncertainty,
        caps={slot.fields[place]: cap for place, cap in chain.tables.caps.items()},
        why_infinite=f"{endless} can grow for good" if cost == math.inf else None,
        _chain=chain,
        _ask=cast(Remembered, found.ask),
        _tolerance=tolerance,
        _space=space,
        _yardstick=yardstick,
    )
