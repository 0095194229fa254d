"""`solve`: the optimum with no age cap. It chooses the horizon and proves the bounds."""

from typing import Literal

from aoi_gym.exact.chain.description import build_chain
from aoi_gym.exact.solution import Solution
from aoi_gym.exact.solving.backward import VALUE, backward_pass, rounding_allowance
from aoi_gym.exact.solving.old_ages import TIE
from aoi_gym.exact.solving.optimum import find_fixed_point
from aoi_gym.link import Link
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.checks import one_of
from aoi_gym.support.errors import ConvergenceError

_WIDEST_BOUNDS = 1e-6


def solve(link: Link, method: Literal["backward", "structured_vi"] = "backward") -> Solution:
    """Find the policy with the least average age on `link`.

    `method="structured_vi"` runs the paper's algorithm, which is slower and takes neither
    `gaps` nor `loss`.

    Raises:
        LimitError: The link is too large; the message says by how much.
        ConvergenceError: The bounds did not meet.
    """
    if one_of("method", method, ("backward", "structured_vi")) == "structured_vi":
        from aoi_gym.exact.structured import structured_value_iteration

        return structured_value_iteration(link).solution
    chain = build_chain(link)
    fixed_point, truncation, passes = find_fixed_point(link, chain)
    average_age, entry_value = fixed_point.average_age, fixed_point.entry_value
    horizon, slots = fixed_point.horizon, fixed_point.epoch_slots

    # Decisions just below a cut horizon are bent by the cut, so the rule's pass starts higher.
    complete = fixed_point.needed_horizon < horizon + 1
    start = horizon if complete else horizon + (horizon - link.min_size) // 2
    final = backward_pass(chain, average_age, entry_value, start, 0.0, horizon + 1, 0)
    arrivals_per_epoch = slots * (1 - chain.no_arrival) / chain.mean_gap
    rounding = rounding_allowance(horizon + link.max_size, slots) + 4 * TIE * arrivals_per_epoch
    margin = truncation + rounding * average_age
    bounds = (
        average_age + min(float(fixed_point.residual.min()), 0.0) / slots - margin,
        average_age + max(float((final.entry[VALUE] - entry_value).max()), 0.0) / slots + margin,
    )
    if not bounds[1] - bounds[0] <= _WIDEST_BOUNDS * average_age:
        raise ConvergenceError(
            f"the optimum of {link} is only known to lie in {bounds}, because rounding is too "
            "large on this link; use longer slots"
        )
    policy = ThresholdPolicy(link, final.last_switch, final.exceptions)
    return Solution(link, average_age, bounds, policy, method, horizon, complete, passes)
