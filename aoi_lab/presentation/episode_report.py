"""What `solve` and `evaluate` tell with --slots or --discount."""

from pkgutil import resolve_name
from typing import Any

import aoi_gym
from aoi_gym import PolicyLike
from aoi_gym.problems import Problem, kind_of
from aoi_gym.problems.episodes import results
from aoi_gym.problems.episodes.criterion import Criterion
from aoi_lab.presentation.general_report import Asked
from aoi_lab.presentation.output import Output, number
from aoi_lab.presentation.wording import wording_of


def show_optimum(problem: Problem, asked: Asked, output: Output) -> dict[str, Any]:
    yardstick = _yardstick(problem, asked)
    best = results.solve(yardstick)
    output.say(wording_of(kind_of(problem)).heading())
    output.say(
        f"Least total cost {yardstick.criterion}: {best.total_cost:.10g} (with an estimated error "
        f"of {best.error_bound:.0e})"
    )
    if best.average_cost is not None:
        optimum = kind_of(problem).solve().average_cost
        output.say(
            f"Played for ever, this rule has the average cost {best.average_cost:.7g}. The least "
            f"is {optimum:.7g}."
        )
    output.say(str(best))
    entries = _show_table(yardstick, dict(yardstick.subject.baselines), output)
    if asked.picture is not None:
        draw = resolve_name("aoi_gym.plots.drawing:episode_picture")  # matplotlib is slow to load
        aoi_gym.plots.save(draw(best, asked.view), asked.picture)
        output.say(f"Wrote {asked.picture}: the best rule.")
    return _heading(yardstick) | {
        "total_cost": best.total_cost,
        "error_bound": best.error_bound,
        "average_cost": best.average_cost,
        "baselines": {entry["name"]: entry["total_cost"] for entry in entries},
    }


def show_comparison(
    problem: Problem, theirs: dict[str, PolicyLike], asked: Asked, output: Output
) -> dict[str, Any]:
    if asked.picture is not None or asked.deadline is not None:
        raise ValueError("--picture and --deadline are for the average cost; leave them out")
    yardstick = _yardstick(problem, asked)
    policies = dict(yardstick.subject.baselines)
    policies |= {f"./{name}" if name in policies else name: each for name, each in theirs.items()}
    output.say(wording_of(kind_of(problem)).heading())
    output.say(f"The least total cost {yardstick.criterion} is {yardstick.optimum.cost:.7g}.")
    entries = _show_table(yardstick, policies, output)
    return _heading(yardstick) | {"optimal_cost": yardstick.optimum.cost, "policies": entries}


def _yardstick(problem: Problem, asked: Asked) -> results.Yardstick:
    options = dict(asked.options)
    criterion = Criterion.checked(options.pop("slots", None), options.pop("discount", None))
    if others := [name for name in options if name != "tolerance"] + ["export"] * len(asked.export):
        raise ValueError(f"--{others[0]} is for the average cost; leave it out")
    return results.Yardstick(problem, criterion, **options)


def _heading(yardstick: results.Yardstick) -> dict[str, Any]:
    return {"link": yardstick.subject.problem.to_dict()} | yardstick.criterion._asdict()


def _show_table(
    yardstick: results.Yardstick, policies: dict[str, PolicyLike], output: Output
) -> list[dict[str, Any]]:
    found = {name: results.evaluate(policy, yardstick) for name, policy in policies.items()}
    rows = [
        (name, number(each.total_cost, ".7g"), number(each.gap, ".3%"), number(each.score, ".4f"))
        for name, each in found.items()
    ]
    output.table(("policy", "total cost", "above the optimum", "score"), rows)
    return [
        {"name": name, "total_cost": each.total_cost, "gap": each.gap, "score": each.score}
        for name, each in found.items()
    ]
