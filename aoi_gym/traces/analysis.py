"""The whole way from a trace to its rule and that rule's honest gain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solver import solve
from aoi_gym.exact.solving.horizon import first_horizon
from aoi_gym.exact.solving.values import Values
from aoi_gym.policies.fixed import BASELINES
from aoi_gym.support.errors import LimitError
from aoi_gym.traces.capture import Capture
from aoi_gym.traces.fitting import Fit, fit
from aoi_gym.traces.hindsight_optimum import hindsight
from aoi_gym.traces.replaying import Replay, replay
from aoi_gym.traces.trace import Trace
from aoi_gym.traces.units import Quantity, parse_duration, parse_rate

_FEWEST_FOR_HOLDOUT = 4


@dataclass(frozen=True)
class Analysis:
    """Replays by name: `optimal` (the fitted link's rule), the baselines, yours, `hindsight`.

    Attributes:
        replays: On the whole trace.
        holdout: On the second half, with `optimal` fitted on the first half alone. Empty for a
            trace of fewer than four updates.
    """

    trace: Trace
    fit: Fit
    solution: Solution
    replays: dict[str, Replay]
    holdout: dict[str, Replay]


def analyse(trace: Trace, policies: Mapping[str, Any] | None = None) -> Analysis:
    """Fit, solve and replay; `policies` are replayed beside the built-in ones."""
    if taken := sorted({"optimal", "hindsight", *BASELINES} & set(policies or {})):
        raise ValueError(f"the name {taken[0]!r} is built in; give your policy another")

    def replays(rule: Any, part: Trace) -> dict[str, Replay]:
        named = {"optimal": rule, **BASELINES, **(policies or {})}
        results = {name: replay(policy, part) for name, policy in named.items()}
        return results | {"hindsight": hindsight(part)}

    fitted = fit(trace)
    solution = solve(fitted.link)
    holdout = {}
    if len(trace) >= _FEWEST_FOR_HOLDOUT:
        first, second = trace.halves()
        holdout = replays(solve(fit(first).link).policy, second)
    return Analysis(trace, fitted, solution, replays(solution.policy, trace), holdout)


def suggest_slot(capture: Capture, rate: Quantity, above: Quantity | None = None) -> Fraction:
    """A round slot, in seconds, whose fitted link is within the solver's limits.

    It is about a quarter of the median gap or sending time, whichever is less; or, given
    `above`, the next one that works after that.
    """
    if above is None:
        gaps, amounts = np.diff(capture.ticks), capture.amounts
        scales = [
            Fraction(int(np.median(values[values > 0]))) * unit / 4
            for values, unit in (
                (gaps, capture.tick_seconds),
                (amounts, capture.amount_bits / parse_rate("rate", rate)),
            )
            if (values > 0).any()
        ]
        floor = min(scales, default=Fraction(1)) / 2
    else:
        floor = parse_duration("slot", above)
    decade = Fraction(10) ** math.floor(math.log10(floor))
    while True:  # ends, since a long enough slot makes every size 1
        for slot in (decade, 2 * decade, 5 * decade):
            if slot > floor and _is_solvable(capture, slot, rate):
                return slot
        decade *= 10


def _is_solvable(capture: Capture, slot: Fraction, rate: Quantity) -> bool:
    try:
        trace = capture.to_trace(slot, rate)
        for part in (trace, trace.halves()[0]) if len(trace) >= _FEWEST_FOR_HOLDOUT else (trace,):
            link = fit(part).link
            first_horizon(Values(build_chain(link)))
    except LimitError:
        return False
    return True
