"""What the commands tell of any kind of problem. A plain link has fuller reports of its own."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from aoi_gym import ConvergenceError, LimitError, PolicyLike
from aoi_gym.problems import Kind, Problem, kind_of
from aoi_lab.presentation.output import Output, number
from aoi_lab.presentation.wording import Wording, wording_of


def show_optimum(
    problem: Problem,
    options: dict[str, Any],
    picture: Path | None,
    output: Output,
    view: str | None = None,
) -> dict[str, Any]:
    """`options` are those of `solve`. `view` says what the picture shows."""
    kind = kind_of(problem)
    wording = wording_of(kind)
    try:
        best = kind.solve(**options)
    except LimitError as error:
        if kind.lower_bound() is None:
            raise
        raise LimitError(f"{error}. aoi-gym evaluate does both") from None
    (low, high), details = best.bounds, wording.details(best)
    output.say(wording.heading())
    is_proven = getattr(best, "is_proven", True)
    claim = "to within" if is_proven else "with an estimated error of"
    output.say(f"Optimal average cost: {best.average_cost:.10g} ({claim} {high - low:.0e})")
    for heading, text in wording.details_in_words(details).items():
        output.say(f"The {heading}: {text}")
    lines, rule = wording.rule_of(best)
    for line in lines:
        output.say(line)
    # A baseline would not keep to a budget.
    baselines = {} if "budget" in options else _show_baselines(kind, best.average_cost, output)
    if picture is not None:
        _save(
            kind,
            "the optimum",
            lambda drawing: drawing.optimum_picture(best, view),
            picture,
            output,
        )
    costs = {"average_cost": best.average_cost, "bounds": best.bounds, "is_proven": is_proven}
    return {"link": problem.to_dict()} | costs | details | rule | {"baselines": baselines}


def _show_baselines(kind: Kind[Any], optimum: float, output: Output) -> dict[str, float]:
    """Those that are quick to score. `aoi-gym evaluate` takes more care."""
    costs = {}
    for name in kind.usual_rules:
        with suppress(LimitError, ConvergenceError), warnings.catch_warnings(action="ignore"):
            costs[name] = kind.evaluate_quickly(kind.baseline(name)).average_cost
    if costs:
        rows = [
            (name, number(cost, ".4g"), number(cost / optimum - 1, ".1%") if optimum > 0 else "-")
            for name, cost in costs.items()
        ]
        output.table(("baseline", "average cost", "above the optimum"), rows)
    return costs


def show_comparison(
    problem: Problem,
    theirs: dict[str, PolicyLike],
    output: Output,
    *,
    options: dict[str, Any] | None = None,
    picture: Path | None = None,
    known: dict[str, Any] | None = None,
    top: int = 0,
) -> dict[str, Any]:
    """`options` are those of `evaluate`. `known` has the evaluations at hand, by name.

    `top` is how many of each policy's costliest states to list, if the kind knows them.
    """
    kind = kind_of(problem)
    wording = wording_of(kind)
    policies = {name: kind.baseline(name) for name in kind.usual_rules}
    shown_names = {name: f"./{name}" if name in policies else name for name in theirs}
    policies |= {shown_names[name]: policy for name, policy in theirs.items()}
    bound, slots = kind.lower_bound(), wording.slots_to_simulate(*policies.values())
    entries = [
        {"name": name} | wording.figures(policy, (known or {}).get(name), slots, **(options or {}))
        for name, policy in policies.items()
    ]
    optimum = next((e["optimal_cost"] for e in entries if e["optimal_cost"] is not None), None)

    output.say(wording.heading())
    if bound is not None:
        exact = "" if optimum is None else f", and the optimum {optimum:.7g}"
        output.say(f"The lower bound is {bound:.7g}{exact}.")
    elif optimum is not None:
        output.say(f"The optimum is {optimum:.7g}.")
    for reason in dict.fromkeys(entry["why_simulated"] for entry in entries if entry["interval"]):
        output.say(f"Simulated for {slots:,} slots, with no score: {reason}.")
    _show_table(wording, entries, output)
    for entry in entries:
        if top and entry["name"] in shown_names.values() and entry["gap"]:
            found = wording.departures(policies[entry["name"]], top, **(options or {}))
            entry |= _show_departures(entry["name"], found, output)
    if picture is not None:
        drawn = next(iter(shown_names.values() or policies))
        _save(kind, drawn, lambda it: it.policy_picture(policies[drawn], drawn), picture, output)
    return {
        "link": problem.to_dict(),
        "optimal_cost": optimum,
        "lower_bound": bound,
        "policies": entries,
    }


def _show_table(wording: Wording, entries: list[dict[str, Any]], output: Output) -> None:
    rows = []
    for entry in entries:
        row = {"policy": entry["name"], "average cost": number(entry["average_cost"], ".7g")}
        if any(other["optimal_cost"] is not None for other in entries):
            row["score"] = number(entry["score"], ".4f")
        if entry["interval"]:
            row["95% interval"] = "{:.6g} to {:.6g}".format(*entry["interval"])
        elif any(other["interval"] for other in entries):
            row["95% interval"] = "exact"
        rows.append(row | wording.details_in_words(entry))
    output.table(list(rows[0]), (list(row.values()) for row in rows))


def _show_departures(name: str, found: list[dict[str, Any]], output: Output) -> dict[str, Any]:
    if not found:
        return {}
    output.say(f"Where {name} loses most")
    rows = [
        (*row["state"].values(), row["action"], row["best"], f"{row['share']:.1%}") for row in found
    ]
    output.table((*found[0]["state"], "action", "best", "share"), rows, 0)
    return {"departures": found}


def _save(
    kind: Kind[Any], name: str, draw: Callable[[Any], Any], path: Path, output: Output
) -> None:
    from aoi_gym.plots import drawing, save

    save(draw(drawing.drawing_of(kind)), path)
    output.say(f"Wrote {path}: {wording_of(kind).picture_title.lower()}, under {name}.")
