"""The paper's Algorithms 1 and 2: relative value iteration that prunes by threshold structure.

Ages are capped. For each (remaining, size, arrival) a sweep walks up the ages and compares the
two actions only where no earlier decision of that sweep implies the answer:

- an idle link, and one with arrival <= remaining, switches (Theorem 3 b, d);
- a skip implies a skip at every older age (e), and for every smaller size in service (c);
- a switch implies a switch for every smaller arrival (a) and, with one size, for every longer
  time in service (Algorithm 1).

Values are kept averaged over the arrival, which is drawn independently of the rest of the state.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.checks import real_number, whole_number
from aoi_gym.compiled import inlined, kernel
from aoi_gym.errors import AccuracyWarning, ConvergenceError, LimitError
from aoi_gym.exact.chain import EPSILON
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.solution import Solution
from aoi_gym.link import AGE_LIMIT, Link, require_link
from aoi_gym.policies.layout import cell_count, row_states, rows_before
from aoi_gym.policies.threshold import ThresholdPolicy

MAX_VALUES = 20_000_000
MAX_WORK = 100_000_000_000  # state updates in all
_BENT = 1e-9


@dataclass(frozen=True)
class StructuredResult:
    solution: Solution
    minimisations: int
    minimisations_saved: int


def structured_value_iteration(
    link: Link,
    max_age: int | None = None,
    tolerance: float = 1e-9,
    max_iterations: int | None = None,
) -> StructuredResult:
    """Iterate until the span of the change is below `tolerance`, in slots of average age."""
    if require_link(link).p is None or link.loss:
        raise ValueError(
            f"the paper's structure is not proved for gaps or loss, got {link}; "
            "use aoi_gym.solve(link) with its default method"
        )
    if not 0 < real_number("tolerance", tolerance) < math.inf:
        raise ValueError(f"tolerance must be a positive number, got {tolerance}")
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations)
    if max_age is not None:
        max_age = whole_number("max_age", max_age, least=link.max_size + 1)

    cap = max_age or _suggested_cap(link)
    while True:
        result = _solve_capped(link, cap, tolerance, max_iterations)
        capped, (_, uncapped) = result.solution.average_age, result.solution.bounds
        remaining, _, arrival, last = result.solution.policy.rows().T
        oldest = int(last[arrival > remaining].max(initial=0))
        # Near the cap, waiting looks cheaper than it is, which moves thresholds before the cost.
        if max_age is None:
            if uncapped - capped <= tolerance + _BENT / 10 * capped and (
                oldest + _suggested_cap(link) // 2 <= cap
            ):
                return result
        elif uncapped - capped <= tolerance + _BENT * capped and oldest < cap:
            return result
        else:
            warnings.warn(
                f"max_age={max_age} bends the answer on {link}: it gives {capped:.10g}, that "
                f"policy's true average age is {uncapped:.10g}, and its oldest threshold is "
                f"{min(oldest, cap)}; leave max_age out",
                AccuracyWarning,
                stacklevel=3,
            )
            return result
        cap *= 2


def _suggested_cap(link: Link) -> int:
    """Three updates' time, and an idle wait that has a chance of e^-26."""
    assert link.p is not None
    return 3 * link.max_size + (
        math.ceil(min(-26 / math.log1p(-link.p), 1e18)) if link.p < 1 else 1
    )


def _solve_capped(
    link: Link, cap: int, tolerance: float, max_iterations: int | None
) -> StructuredResult:
    assert link.p is not None
    sizes = link.sizes.support
    cells = cell_count(sizes)
    affordable = MAX_WORK // (cells * cap)
    # The iteration needs some epochs to forget its start.
    sweeps = min(cap, 20 / link.p) + link.max_size
    if cells // len(sizes) * cap > MAX_VALUES or affordable < sweeps:
        raise LimitError(
            f"{link} at an age cap of {cap:,} is too large for structured value iteration; "
            "use aoi_gym.solve(link) with its default method"
        )
    limit = affordable if max_iterations is None else max_iterations
    remaining, size = row_states(sizes)
    chance = link.sizes.probabilities * link.p
    # Full steps never settle on a periodic chain, and chains near p = 1 are nearly so.
    step = 1 - link.p / 2
    model = (sizes, chance, rows_before(sizes), remaining, size)
    values = np.zeros((len(size), cap + 2))

    iterations = minimised = 0
    for prune in (True, False):  # the second round runs only if the confirmation fails
        last_switch, low, high, sweeps, count, confirmed = _iterate(
            model, values, step, tolerance, limit - iterations, prune
        )
        iterations, minimised = iterations + sweeps, minimised + count
        if confirmed or iterations >= limit:
            break
    if not confirmed:
        raise ConvergenceError(
            f"structured value iteration has a span of {high - low:.3g} on {link} after "
            f"{iterations} iterations; raise max_iterations or tolerance, or use solve(link)"
        )

    complete = not (last_switch[sizes > remaining[:, None]][len(sizes) :] == cap).any()
    last_switch[last_switch == cap] = AGE_LIMIT
    policy = ThresholdPolicy(link, last_switch)
    true = evaluate(policy, link)
    rounding = 8 * EPSILON * float(np.abs(values).max())
    bounds = (low - rounding, true.average_age + true.error_bound)
    average_age = min((low + high) / 2, bounds[1])
    solution = Solution(
        link, average_age, bounds, policy, "structured_vi", cap, complete, iterations
    )
    youngest = np.minimum(sizes[0] + size - remaining, cap)
    decisions = int((cap + 1 - youngest)[(remaining < size) | (size == 0)].sum()) * len(sizes)
    return StructuredResult(solution, minimised, iterations * decisions - minimised)


Model = tuple[Array, Array, Array, Array, Array]


@kernel
def _iterate(
    model: Model, values: Array, step: float, tolerance: float, limit: int, prune: bool
) -> tuple[Array, float, float, int, int, bool]:
    """Sweep until the span is small, then confirm with one sweep that prunes nothing."""
    sizes, _, _, remaining, size = model
    cap = values.shape[1] - 2
    last_switch = np.zeros((len(values), len(sizes)), np.int32)
    updated, starts = np.zeros_like(values), np.zeros((len(sizes), cap + 2))
    low, high = -np.inf, np.inf
    minimised, confirming = 0, not prune
    for sweep in range(1, limit + 1):
        minimised += _backup(model, values, updated, starts, last_switch, not confirming, tolerance)
        reference = updated[0, sizes[0]] - values[0, sizes[0]]
        settled = False
        if confirming or sweep % 8 == 0:
            low, high, largest = _span(model, values, updated)
            settled = high - low <= max(tolerance, 64 * EPSILON * largest)
        if confirming and (settled or prune):
            return last_switch, low, high, sweep, minimised, settled
        confirming = confirming or settled
        for row in range(len(values)):
            if remaining[row] < size[row] or row == 0:
                old, new = values[row], updated[row]
                for age in range(cap + 1):
                    old[age] += step * (new[age] - old[age] - reference)
                old[cap + 1] = old[cap]
    return last_switch, low, high, limit, minimised, False


@inlined
def _youngest(model: Model, row: int, cap: int) -> int:
    sizes, _, _, remaining, size = model
    return min(sizes[0] + size[row] - remaining[row], cap)


@kernel
def _span(model: Model, values: Array, updated: Array) -> tuple[float, float, float]:
    """The least and greatest change over the states that can exist, and the largest value."""
    _, _, _, remaining, size = model
    cap = values.shape[1] - 2
    low, high, largest = np.inf, -np.inf, 0.0
    for row in range(len(values)):
        if remaining[row] < size[row] or row == 0:
            largest = max(largest, abs(values[row, cap]))
            for age in range(_youngest(model, row, cap), cap + 1):
                change = updated[row, age] - values[row, age]
                low, high = min(low, change), max(high, change)
    return low, high, largest


@inlined
def _continuation(values: Array, row: int, left: int, size: int, out: Array) -> None:
    """By age, the value of the next slot if this one serves `row`."""
    if left == 1:
        out[:] = values[0, size]
    else:
        source = values[max(row - 1, 0), 1:]
        for age in range(len(source)):
            out[age] = source[age]


@kernel
def _backup(
    model: Model,
    values: Array,
    updated: Array,
    starts: Array,
    last_switch: Array,
    prune: bool,
    tie: float,
) -> int:
    """One Bellman backup into `updated`. Returns the number of minimisations."""
    sizes, chance, before, remaining, size = model
    cap, count = values.shape[1] - 2, len(sizes)
    for block in range(count):
        _continuation(
            values, before[block] + sizes[block], sizes[block], sizes[block], starts[block]
        )
    skip = np.zeros(cap + 2)
    minimised, block = 0, count - 1
    for row in range(len(values) - 1, -1, -1):  # larger sizes and shorter service first
        left = remaining[row]
        if row and left == size[row]:
            continue
        while row and sizes[block] > size[row]:
            block -= 1
        _continuation(values, row, left, size[row], skip)
        new, youngest = updated[row], _youngest(model, row, cap)
        for age in range(cap + 1):
            new[age] = age + skip[age]
        for column in range(count - 1, -1, -1):
            switch, weight = starts[column], chance[column]
            certain = row == 0 or sizes[column] <= left
            if not prune:
                last = 0
                for age in range(youngest, cap + 1):
                    if switch[age] < skip[age]:
                        new[age] += weight * (switch[age] - skip[age])
                        if switch[age] < skip[age] - tie - 64 * EPSILON * abs(skip[age]):
                            last = age
                last_switch[row, column] = cap if certain else last
                minimised += cap + 1 - youngest
                continue
            last, most = youngest - 1, cap
            if certain:
                last = cap
            else:
                if column + 1 < count:
                    last = max(last, last_switch[row, column + 1])
                if count == 1 and left + 1 < size[row]:
                    last = max(last, last_switch[row + 1, 0])
                if block + 1 < count:
                    larger = before[block + 1] + left
                    most = max(last_switch[larger, column], _youngest(model, larger, cap) - 1)
                while last < most:
                    minimised += 1
                    if switch[last + 1] >= skip[last + 1]:
                        break
                    last += 1
            last_switch[row, column] = last if last >= youngest else 0
            for age in range(last + 1):
                new[age] += weight * (switch[age] - skip[age])
    return minimised
