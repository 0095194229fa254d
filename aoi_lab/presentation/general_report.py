"""What the commands tell of several sources."""

from pathlib import Path
from typing import Any

from aoi_gym import LimitError, MultiSourceLink
from aoi_gym.sources import exact
from aoi_gym.sources.caps import TOLERANCE
from aoi_gym.sources.relaxation import lower_bound
from aoi_lab.joint_figures import RULES, USUAL_RULES, joint_figures, slots_to_simulate
from aoi_lab.presentation.output import Output, number

_MOST_AGES = 6


def show_optimum(
    link: MultiSourceLink, tolerance: float | None, picture: Path | None, output: Output
) -> dict[str, Any]:
    try:
        best = exact.solve(link, tolerance=TOLERANCE if tolerance is None else tolerance)
    except LimitError as error:
        raise LimitError(f"{error}. aoi-gym evaluate does both") from None
    low, high = best.bounds
    output.say(
        f"Sources: {link}\n"
        f"Optimal average cost: {best.average_cost:.10g} (to within {high - low:.0e})\n"
        f"The sources' average ages: {_ages(best.source_ages, link)}"
    )
    _draw("the optimum", best.policy, link, picture, output)
    keys = ("average_cost", "bounds", "source_ages", "caps", "cap_cost")
    return {"link": link.to_dict()} | {key: getattr(best, key) for key in keys}


def show_comparison(
    link: MultiSourceLink,
    own: dict[str, Any],
    tolerance: float | None,
    picture: Path | None,
    output: Output,
) -> dict[str, Any]:
    own = {f"./{name}" if name in USUAL_RULES else name: policy for name, policy in own.items()}
    policies = {name: RULES[name](link) for name in USUAL_RULES} | own
    bound, slots = lower_bound(link), slots_to_simulate(link, *policies.values())
    limit = TOLERANCE if tolerance is None else tolerance
    entries = [
        {"name": name, **joint_figures(policy, link, slots, limit)}
        for name, policy in policies.items()
    ]
    optimum = next((e["optimal_cost"] for e in entries if e["optimal_cost"] is not None), None)
    output.say(f"Sources: {link}")
    output.say(
        f"The lower bound is {bound:.7g}"
        + f", and the optimum {optimum or 0:.7g}" * (optimum is not None)
        + "."
    )
    reasons = dict.fromkeys(entry["why_simulated"] for entry in entries if entry["interval"])
    for reason in reasons:
        output.say(f"Simulated for {slots:,} slots, with no score: {reason}.")
    columns = {"average cost": lambda entry: number(entry["average_cost"], ".7g")}
    if optimum is not None:
        columns["score"] = lambda entry: number(entry["score"], ".4f")
    if reasons:
        columns["95% interval"] = lambda entry: (
            "{:.6g} to {:.6g}".format(*entry["interval"]) if entry["interval"] else "exact"
        )
    columns["sources' ages"] = lambda entry: _ages(entry["source_ages"], link)
    rows = ((entry["name"], *(cell(entry) for cell in columns.values())) for entry in entries)
    output.table(("policy", *columns), rows)
    _draw(*next(iter((own or policies).items())), link, picture, output)
    return {
        "link": link.to_dict(),
        "optimal_cost": optimum,
        "lower_bound": bound,
        "policies": entries,
    }


def _draw(name: str, policy: Any, link: MultiSourceLink, path: Path | None, output: Output) -> None:
    if path is not None:
        from aoi_gym import plots
        from aoi_gym.plots.schedules import schedule_axes

        plots.save(plots.schedule(policy, link, axes=schedule_axes()), path)
        output.say(f"Wrote {path}: who is served when, under {name}.")


def _ages(ages: tuple[float, ...], link: MultiSourceLink) -> str:
    texts = [number(age, ".2f") for age in ages]
    if link.names:
        texts = [f"{name} {text}" for name, text in zip(link.names, texts, strict=True)]
    if len(ages) > _MOST_AGES:
        return f"{texts[ages.index(min(ages))]} to {texts[ages.index(max(ages))]}"
    return ", ".join(texts)
