"""`evaluate` for a model."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from aoi_gym.custom.asking import StateAsker
from aoi_gym.custom.exact.caps import TOLERANCE, Settled, checked_tolerance, first_caps, settle
from aoi_gym.custom.exact.iteration import optimum_at
from aoi_gym.custom.exact.past_caps import SCANNED
from aoi_gym.custom.exact.solving import ModelSolution, field_means
from aoi_gym.custom.exact.space import Ask, StateSpace
from aoi_gym.custom.exact.tables import Caps, Chain
from aoi_gym.custom.model import Model
from aoi_gym.custom.policies import ConstantAction, TablePolicy, baselines_of
from aoi_gym.custom.slot import State
from aoi_gym.exact.departures import SMALLEST_SHARE
from aoi_gym.policies.base import PolicyLike
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError

_ROUNDING = 1e-13


class Yardstick(Protocol):
    """What a policy is measured against. Each is found only when it is first needed."""

    def solve(self) -> ModelSolution: ...
    def base_cost(self) -> float: ...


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


class _Scored(NamedTuple):
    chain: Chain
    ask: Ask
    uncertainty: float


@dataclass(frozen=True)
class ModelEvaluation:
    """A policy's long-run figures on a `Model`, from its start.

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
    _scored: _Scored = field(repr=False, compare=False)
    _space: StateSpace = field(repr=False, compare=False)
    _yardstick: Yardstick = field(repr=False, compare=False)

    @property
    def optimal_cost(self) -> float:
        """The least average cost that any policy has on the model, with no budget."""
        return self._yardstick.solve().average_cost

    @property
    def gap(self) -> float:
        """The cost above the optimum, as a share of that. Over an optimum of 0 it is `inf`."""
        if self.optimal_cost:
            return self._excess / abs(self.optimal_cost)
        return math.inf if self._excess else 0.0

    @property
    def score(self) -> float | None:
        """1 is optimal, and 0 the best of the baselines. None if that is optimal, or infinite."""
        best = self._yardstick.solve()
        room = self._yardstick.base_cost() - best.average_cost
        noise = 10 * (best.bounds[1] - best.bounds[0]) + 1e-8 * abs(best.average_cost)
        return 1 - self._excess / room if noise < room < math.inf else None

    def mean(self, quantity: str | Callable[[State], float]) -> float:
        """The long-run mean of a field, by its name, or of a function of the capped state."""
        if isinstance(quantity, str):
            slot = self._space.slot
            return self.means[slot.fields[slot.place_of(quantity)]]
        chain = self._scored.chain
        met = chain.shares > 0
        states = self._space.as_states(chain.tables.states[met])
        if any(chain.held_at_cap(place).any() for place in chain.tables.caps):
            warnings.warn(
                f"a field grows for good, and the function sees it only at its cap in {self.caps}",
                AccuracyWarning,
                stacklevel=2,
            )
        return float(chain.shares[met] @ np.array([quantity(state) for state in states], float))

    @cached_property
    def departures(self) -> list[ModelDeparture]:
        """Where the policy loses to the optimum, costliest first. Their shares add up to 1.

        Empty if the policy is optimal or its cost is infinite.
        """
        if not 0 < (excess := self._excess) < math.inf:
            return []
        space, names = self._space, self._space.slot.actions
        solved_at = self._yardstick.solve().caps
        caps = {
            space.slot.place_of(name): max(cap, solved_at[name]) for name, cap in self.caps.items()
        }
        best = optimum_at(space.tables(caps), _ROUNDING * 100)
        chain = _chain_under(space, caps, self._scored.ask)
        rows = _rows_of(chain.tables.states, among=best.tables.states)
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

    @property
    def _excess(self) -> float:
        """The cost above the optimum; 0 if the two cannot be told apart."""
        best = self._yardstick.solve()
        excess = self.average_cost - best.average_cost
        return 0.0 if abs(excess) <= best.bounds[1] - best.bounds[0] + self.error_bound else excess


def evaluate(
    policy: PolicyLike,
    space: StateSpace,
    yardstick: Yardstick,
    tolerance: float,
    deterministic: bool = True,
) -> ModelEvaluation:
    """See `aoi_gym.evaluate`."""
    settled, slot = _settled(policy, space, tolerance, deterministic), space.slot
    chain, endless = settled.found.chain, " and ".join(slot.fields[n] for n in settled.endless)
    if endless and not isinstance(policy, ConstantAction | TablePolicy):
        warnings.warn(
            f"under this policy {endless} can grow for good. That rests on asking it about every "
            f"value up to {SCANNED:,}, and a sample of larger ones",
            AccuracyWarning,
            stacklevel=4,
        )
    return ModelEvaluation(
        link=space.model,
        average_cost=math.inf if settled.is_infinite else chain.average_cost,
        usage=chain.average_usage,
        means=field_means(space, chain, settled.endless),
        error_bound=settled.error + settled.found.uncertainty,
        caps={slot.fields[place]: cap for place, cap in chain.tables.caps.items()},
        why_infinite=f"{endless} can grow for good" if settled.is_infinite else None,
        _scored=settled.found,
        _space=space,
        _yardstick=yardstick,
    )


class Point(NamedTuple):
    """A policy beside a frontier, whose airtime is the usage."""

    airtime: float
    average_cost: float


def baseline_points(model: Model) -> dict[str, Point]:
    """Of the baselines whose cost is finite."""
    space, points = StateSpace(model), {}
    for name, policy in baselines_of(model).items():
        with suppress(LimitError):
            settled = _settled(policy, space, TOLERANCE, deterministic=True)
            if not settled.is_infinite:
                chain = settled.found.chain
                points[name] = Point(chain.average_usage, chain.average_cost)
    return points


def _settled(
    policy: PolicyLike, space: StateSpace, tolerance: float, deterministic: bool
) -> Settled[_Scored]:
    ask, slot = _remembering(StateAsker(policy, space.model, deterministic)), space.slot

    def attempt(caps: Caps) -> _Scored:
        chain = _chain_under(space, caps, ask)
        return _Scored(chain, ask, _ROUNDING * chain.scale)

    caps = first_caps(space)
    if isinstance(policy, TablePolicy):  # below its own caps, the states would be ones it lacks
        caps = {place: policy.caps.get(slot.fields[place], cap) for place, cap in caps.items()}
    return settle(space, attempt, checked_tolerance(tolerance), optimises=False, caps=caps)


def _chain_under(space: StateSpace, caps: Caps, ask: Ask) -> Chain:
    tables = space.tables_under(caps, ask)
    return Chain(tables, ask(space.as_states(tables.states)))


def _remembering(ask: Ask) -> Ask:
    """Each state is asked about once, so a network's rounding cannot give it two answers."""
    known: dict[State, list[float]] = {}

    def remembered(states: list[State]) -> Array:
        if new := [state for state in states if state not in known]:
            known.update(zip(new, ask(new).tolist(), strict=True))
        return np.array([known[state] for state in states])

    return remembered


def _rows_of(states: Array, among: Array) -> Array:
    index = {state: row for row, state in enumerate(map(tuple, among.tolist()))}
    return np.array([index[state] for state in map(tuple, states.tolist())])
