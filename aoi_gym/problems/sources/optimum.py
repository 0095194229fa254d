"""The optimum of the joint chain at given caps, and its policy."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.exact.chain.description import EPSILON
from aoi_gym.exact.solving.acceleration import MEMORY, History, accelerate_from_python
from aoi_gym.policies.base import trusted
from aoi_gym.problems.sources.joint import Joint, backward_pass, shape_of
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.ranking import checked_observations
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError

_MOST_WORK = 20_000_000_000
_WIDEST_BOUNDS = 1e-7  # relative, where rounding keeps them from the tolerance
_ROUNDING = 8 * EPSILON  # of a value, in one pass


class JointPolicy:
    """Takes the action of least value. It treats an age past its cap as the cap."""

    def __init__(
        self, link: MultiSourceLink, caps: Sequence[int], joint: Joint, values: Array
    ) -> None:
        self.link, self.caps, self._values = link, tuple(caps), values
        self._before = np.zeros((len(link), joint.size.max() + 1), np.int64)
        self._before[joint.owner, joint.size] = joint.start - joint.size

    @trusted
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        seen, lone = checked_observations(observation, self.link)
        actions = self.action_values(seen).argmin(axis=1)
        return actions[0] if lone else actions, None

    def action_values(self, observations: Array) -> Array:
        """[observation, action]. Starting a source that has no arrival is to carry on."""
        age, remaining, size, arrival = observations.astype(np.int64).transpose(2, 0, 1)
        offsets = (age - [source.min_size for source in self.link.sources]).T
        ages = np.ravel_multi_index(tuple(offsets), shape_of(self.link, self.caps), mode="clip")
        each = np.arange(len(self.link))
        row = ((self._before[each, size] + remaining) * (remaining > 0)).max(axis=1)
        rows = np.where(arrival > 0, self._before[each, arrival] + arrival, row[:, None])
        return self._values[ages[:, None], np.column_stack((row, rows))]


Start = tuple[float, Array]  # a `JointOptimum`'s `cost` and `idle`, at lower caps


class JointOptimum(NamedTuple):
    cost: float
    error: float
    policy: JointPolicy
    chances: Array
    passes: int
    idle: Array  # the values of an idle link, with an axis for each source


def find_optimum(
    link: MultiSourceLink, caps: Sequence[int], joint: Joint, tolerance: float, known: Start | None
) -> JointOptimum:
    """Newton's step in the average cost J, and damped value iteration in the epochs' first values.

    If no epoch's residual is above δ (J + the cost of its first slot), the residuals average at
    most δ (J + the optimum) a slot, whatever the values are. That bounds the error in J.
    """
    before, entry = np.zeros((len(joint.cost), joint.rows, 2)), np.zeros(len(joint.cost))
    entries, shape = np.unique(joint.delivered), shape_of(link, caps)
    first_costs = np.append(joint.cost[entries], np.full(joint.rows, joint.cost[-1]))
    # Old ages can have huge values, whose rounding must not reach J or the acceleration.
    closeness = 1 / (1 + first_costs / min(joint.cost.mean() or 1.0, 8 * joint.usual_cost))
    weights = closeness**8
    weights[-joint.rows :] = 0.0

    def residuals(trial: Array, decided: Array, chances: Array) -> tuple[Array, Array]:
        entry[entries], before[-1, :, 0] = trial[1 : -joint.rows], trial[-joint.rows :]
        before[-1, :, 1] = 0.0
        backward_pass(joint, trial[0], entry, before, decided, chances)
        value, slots = np.vstack((before[entries, 0], before[-1])).T
        return value - trial[1:], slots

    trial: Array = np.zeros(1 + len(weights))
    nothing = (np.empty((0, 0)), np.empty((0, 0, 0)))
    if known is not None:
        more = [(0, new - old) for new, old in zip(shape, known[1].shape, strict=True)]
        guess = np.pad(known[1], more, "reflect", reflect_type="odd").ravel()
        trial[0], trial[1 : -joint.rows], trial[-joint.rows :] = known[0], guess[entries], guess[-1]
    floor = 1e-3 * float(joint.cost[joint.cost > 0].min(initial=joint.usual_cost))
    accelerator = _GuardedAcceleration(np.append(1.0, closeness) / joint.usual_cost)
    for passes in range(1, min(300 + _MOST_WORK // (10 * before.size), 50_000)):  # noqa: B007
        residual, slots = residuals(trial, *nothing)
        scale = max(trial[0], floor)
        uncertain = np.abs(residual) + _ROUNDING * np.abs(trial[1:])
        relative = float((uncertain / (scale + first_costs)).max())
        is_only_rounding = (np.abs(residual) <= 4 * _ROUNDING * np.abs(trial[1:]).clip(scale)).all()
        if relative <= tolerance / 2 or (is_only_rounding and relative < _WIDEST_BOUNDS):
            break
        change = weights @ residual / (weights @ slots)
        trial = accelerator.next(trial, np.append(change, 0.9 * (residual - change * slots)))
    else:
        raise ConvergenceError(f"the solver did not settle on {link}; use IndexPolicy")
    decided = np.empty(before.shape[:2])
    chances = np.empty((*decided.shape, len(joint.size) + 1))
    residuals(trial, decided, chances)
    policy = JointPolicy(link, caps, joint, decided)
    idle = before[:, 0, 0].reshape(shape).copy()
    error = 2 * relative * float(scale) / (1 - relative)
    return JointOptimum(
        cost=max(float(trial[0]), 0.0),
        error=error,
        policy=policy,
        chances=chances,
        passes=passes,
        idle=idle,
    )


class _GuardedAcceleration:
    """Anderson's step. If that went wrong, it goes back, and takes plain steps for a while."""

    def __init__(self, weight: Array) -> None:
        steps, results = np.empty((2, MEMORY, len(weight)))
        self._history = History(steps, results, weight)
        self._used, self._least, self._plain_steps, self._setbacks = 0, math.inf, 1, 0

    def next(self, trial: Array, step: Array) -> Array:
        size = float(np.linalg.norm(step * self._history.weight))
        if self._used > 1 and not size < 3 * self._least:
            self._setbacks += 1
            self._used, self._plain_steps = 0, 2**self._setbacks
            return self._history.results[0].copy()
        result = trial + step
        if self._plain_steps:
            self._plain_steps, self._least = self._plain_steps - 1, size
        else:
            self._least = min(self._least, size)
            self._used = accelerate_from_python(self._history, self._used, result, step)
        return result
