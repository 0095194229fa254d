"""What `solve` tells of a link."""

import math
from typing import Any

from aoi_gym import ConvergenceError, LimitError, Link, Solution, evaluate, save_rule, solve
from aoi_gym.exact.solution_cache import optimum_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.link import link_over
from aoi_gym.policies.export import COLUMNS, threshold_rows
from aoi_gym.policies.layout import Layout
from aoi_lab.presentation.general_report import Asked
from aoi_lab.presentation.output import Output
from aoi_lab.presentation.rule_text import show_rule

_CHEAP_STATES = 5_000_000  # cells times ages, for what is only a remark


def show_optimum(link: Link, asked: Asked, output: Output) -> dict[str, Any]:
    best = solve(link, **asked.options)
    written = [save_rule(best.policy, path) for path in asked.export]
    result = _show_cost(best, output)
    if best.budget is None and best.average_cost < math.inf:
        result |= _show_other_senders(best, output)
    show_rule(best.policy, output)
    if not best.complete:
        output.say(f"Ages above {best.horizon:,} are too rare to matter; thresholds stop there.")
    for path in written:
        output.say(f"Wrote {path}")
    if not asked.as_data:
        return {}
    tau, policy = best.thresholds, best.policy
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in threshold_rows(policy)]
    return {
        "link": link.to_dict(),
        "method": best.method,
        **result,
        "bounds": best.bounds,
        "horizon": best.horizon,
        "complete": best.complete,
        "thresholds": tau if isinstance(tau, list) else rows,
        "exceptions": policy.exceptions,
        "chances": policy.chances,
    }


def _show_cost(best: Solution, output: Output) -> dict[str, Any]:
    link, cost = best.link, best.average_cost
    output.say(f"Link: {link}")
    result: dict[str, Any] = {"average_cost": cost, "average_age": cost, "airtime": None}
    if cost == math.inf:
        output.say(
            "Every policy's cost is infinite: long waits are not rare enough for this penalty."
        )
        output.say("The rule below is the one with the least average age.")
    else:
        what, unit = ("age", " slots") if link.costs_age else ("cost", "")
        width = best.bounds[1] - best.bounds[0]
        output.say(f"Optimal average {what}: {cost:.10g}{unit} (to within {width:.0e})")
    if not link.costs_age or best.budget is not None:  # else that would be a second, slower pass
        result |= {"average_age": best.average_age, "airtime": best.airtime}
        output.say(
            f"Its average age is {best.average_age:.7g} slots, its airtime {best.airtime:.2%}."
        )
    if best.budget is not None:
        result |= {"budget": best.budget, "shadow_price": best.shadow_price}
        binds = f"acts like a further price of {best.shadow_price:.6g}"
        output.say(
            f"The budget of {best.budget:g} {binds if best.shadow_price else 'does not bind'}."
        )
    return result


def _show_other_senders(best: Solution, output: Output) -> dict[str, Any]:
    link, cost, result = best.link, best.average_cost, dict[str, Any]()
    if not link.buffer and cost > 0 and (buffered := _cost_with_buffer(link)) is not None:
        result["buffered_cost"] = buffered
        change = 1 - buffered / cost
        effect = f"{abs(change):.2%} {'less' if change > 0 else 'more'}"
        output.say(
            f"A one-update buffer (--buffer) would give {buffered:.7g}: "
            f"{effect if abs(change) > 1e-9 else 'no gain'}."
        )
    if link.hidden and Layout.of(link).row_count <= 5000:
        timeout = best_timeout(link)
        scored = evaluate(timeout, link)
        result["best_timeout"] = {"slots": timeout.slots, "average_cost": scored.average_cost}
        output.say(
            f"The best timeout, {timeout.slots} slots, gives {scored.average_cost:.7g}: "
            f"{scored.gap:.2%} more."
        )
    return result


def _cost_with_buffer(link: Link) -> float | None:
    try:
        buffered = link_over(link.to_dict(), {"buffer": True})
        ages = 30 * (link.mean_gap + link.max_size) / (1 - link.loss) + link.price
        work = Layout.of(buffered).cell_count * len(link.gaps or [1]) * ages
        return optimum_of(buffered).average_cost if work <= _CHEAP_STATES else None
    except (LimitError, ConvergenceError):
        return None
