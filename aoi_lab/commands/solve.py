"""`aoi-gym solve`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from aoi_gym import save_rule, solve
from aoi_gym.policies.export import COLUMNS, threshold_rows
from aoi_lab.flags import choice
from aoi_lab.options import LinkOptions, check_exports, exports
from aoi_lab.presentation.output import Output
from aoi_lab.presentation.rule_text import show_rule


@dataclass(kw_only=True)
class Options(LinkOptions):
    """Find a link's optimal rule and its average age."""

    method: Literal["backward", "structured_vi"] = choice(
        "the second is the paper's algorithm", "backward", "structured_vi", default="backward"
    )
    export: Sequence[Path] = exports()


def run(options: Options, output: Output) -> dict[str, Any]:
    check_exports(options.export)
    link = options.link()
    best = solve(link, options.method)
    output.say(f"Link: {link}")
    width = best.bounds[1] - best.bounds[0]
    output.say(f"Optimal average age: {best.average_age:.10g} slots (to within {width:.0e})")
    show_rule(best.policy, output)
    if not best.complete:
        output.say(f"Ages above {best.horizon:,} are too rare to matter; thresholds stop there.")
    for path in options.export:
        output.say(f"Wrote {save_rule(best.policy, path)}")
    if not options.json:
        return {}
    tau = best.thresholds
    return {
        "link": link.to_dict(),
        "method": best.method,
        "average_age": best.average_age,
        "bounds": best.bounds,
        "horizon": best.horizon,
        "complete": best.complete,
        "thresholds": tau
        if isinstance(tau, list)
        else [dict(zip(COLUMNS, row, strict=True)) for row in threshold_rows(best.policy)],
        "exceptions": best.policy.exceptions,
    }
