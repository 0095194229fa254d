"""`aoi-gym frontier`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import Frontier, Link, evaluate, frontier, plots, solve
from aoi_gym.envs.rendering.style import new_axes
from aoi_gym.problems import kind_of
from aoi_gym.problems.model.exact.yardstick import Yardstick
from aoi_gym.support.files import require_folder_name, to_csv, write_atomically
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import count, option
from aoi_lab.inputs.problems import ModelOptions
from aoi_lab.presentation.link_comparison import baselines
from aoi_lab.presentation.output import Output, number
from aoi_lab.presentation.wording import wording_of

_SHARES = (1.0, 0.9, 0.75, 0.5, 0.25, 0.1)


@dataclass(kw_only=True)
class Options(ModelOptions):
    """Draw the least cost for each airtime: what does half the energy cost me?"""

    out: Path = option(
        "FOLDER",
        "where frontier.png and frontier.csv go (default results/frontier)",
        Path,
        Path("results/frontier"),
    )
    least_airtime: float | None = option(
        "SHARE", "how far down to go (default: a tenth of the optimum's)", flags.number
    )
    points: int = option("N", "the most corners to find (default 64)", count, 64)


def run(options: Options, output: Output) -> dict[str, Any]:
    require_folder_name(options.out)
    link = options.chosen_model() or options.link()
    found = frontier(link, options.least_airtime, options.points)
    rivals: dict[str, Any]
    if isinstance(link, Link):
        rivals = {name: evaluate(rule, link) for name, rule in baselines(link).items()}
        limited, problem = "airtime", "link"
    else:
        rivals, limited, problem = Yardstick(link).baseline_points(), "usage", "model"
    corners = list(zip(found.airtime, found.average_cost, found.price, strict=True))
    points = [(name, scored.airtime, scored.average_cost, None) for name, scored in rivals.items()]
    columns = ("policy", "airtime", "average_cost", "price")
    rows = [*(("optimal", *map(float, corner)) for corner in corners), *points]
    table = write_atomically(options.out / "frontier.csv", to_csv(columns, rows))
    picture = plots.save(plots.frontier(found, rivals, new_axes()), options.out / "frontier.png")

    savings = _savings(found)
    output.say(f"The least cost for each {limited}, on the {problem} {link}")
    output.table(
        (
            f"of the optimum's {limited}",
            limited,
            f"average {'age' if wording_of(kind_of(link)).costs_age() else 'cost'}",
            "more by",
        ),
        (
            (
                f"{row['share']:.0%}",
                f"{row['airtime']:.2%}",
                number(row["average_cost"], "#.7g"),
                number(row["gap"], ".2%"),
            )
            for row in savings
        ),
        text_columns=0,
    )
    output.say(f"aoi-gym solve --budget SHARE gives the rule for one {limited}.")
    claim = "is" if isinstance(link, Link) else "is estimated to be"
    output.say(
        f"Wrote {picture} and {table}; their line {claim} within {found.error_bound:.2%} of exact."
    )
    return {
        "link": link.to_dict(),
        "out": str(options.out),
        "frontier": [dict(zip(columns[1:], corner, strict=True)) for corner in corners],
        "error_bound": found.error_bound,
        "savings": savings,
        "baselines": [dict(zip(("name", *columns[1:3]), point, strict=False)) for point in points],
    }


def _savings(found: Frontier) -> list[dict[str, Any]]:
    most, least_cost = float(found.airtime[-1]), float(found.average_cost[-1])
    rows = []
    for share in (share for share in _SHARES if share == 1 or share * most > found.airtime[0]):
        budget = share * most
        cost = least_cost if share == 1 else solve(found.link, budget=budget).average_cost
        gap = cost / least_cost - 1 if least_cost else None
        rows.append({"share": share, "airtime": budget, "average_cost": cost, "gap": gap})
    return rows
