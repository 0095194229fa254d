"""What `solve` and `evaluate` tell of several sources."""

from typing import Any

from aoi_gym import LimitError, MultiSourceLink
from aoi_gym.sources import exact
from aoi_gym.sources.ranking import MaxAgeFirst
from aoi_gym.sources.relaxation import IndexPolicy, lower_bound
from aoi_gym.sources.simulation import simulate
from aoi_lab.presentation.output import Output, number

BUILT_IN = ("index", "max_age_first")
_MOST_AGES = 6
_OWN_SLOTS = 200_000  # a user's policy is asked slot by slot


def show_optimum(link: MultiSourceLink, tolerance: float | None, output: Output) -> dict[str, Any]:
    try:
        best = exact.solve(link, tolerance=exact.TOLERANCE if tolerance is None else tolerance)
    except LimitError as error:
        raise LimitError(f"{error}. aoi-gym evaluate does both") from None
    low, high = best.bounds
    output.say(
        f"Sources: {link}\n"
        f"Optimal average cost: {best.average_cost:.10g} (to within {high - low:.0e})\n"
        f"The sources' average ages: {_ages(best.source_ages)}"
    )
    keys = ("average_cost", "bounds", "source_ages", "caps", "cap_cost")
    return {"link": link.to_dict()} | {key: getattr(best, key) for key in keys}


def show_comparison(
    link: MultiSourceLink, own: dict[str, Any], tolerance: float | None, output: Output
) -> dict[str, Any]:
    """Exactly where that is within reach, and else by simulation, with no score."""
    policies = dict(zip(BUILT_IN, (IndexPolicy(link), MaxAgeFirst(link)), strict=True)) | own
    bound, entries = lower_bound(link), list[dict[str, Any]]()
    output.say(f"Sources: {link}")
    try:
        limit = exact.TOLERANCE if tolerance is None else tolerance
        for name, policy in policies.items():
            result = exact.evaluate(policy, link, tolerance=limit)
            entries.append(_entry(name, result, result.score, None))
        optimum: float | None = result.optimal_cost
        output.say(f"The optimum is {optimum:.7g}, and the lower bound {bound:.7g}.")
    except LimitError as error:
        slots, optimum = _OWN_SLOTS if own else 10**6, None
        runs = {name: simulate(policy, link, slots) for name, policy in policies.items()}
        entries = [_entry(name, run, None, run.interval) for name, run in runs.items()]  # type: ignore[union-attr]
        output.say(
            f"There are no exact figures: {error}.\n"
            f"These are from {slots:,} simulated slots. The lower bound is {bound:.7g}."
        )
    output.table(
        ("policy", "average cost", "95% interval" if optimum is None else "score", "sources' ages"),
        (
            (
                entry["name"],
                number(entry["average_cost"], ".7g"),
                "{:.6g} to {:.6g}".format(*entry["interval"])
                if optimum is None
                else number(entry["score"], ".4f"),
                _ages(entry["source_ages"]),
            )
            for entry in entries
        ),
    )
    return {
        "link": link.to_dict(),
        "optimal_cost": optimum,
        "lower_bound": bound,
        "policies": entries,
    }


def _entry(name: str, result: Any, score: float | None, interval: Any) -> dict[str, Any]:
    figures = {"average_cost": result.average_cost, "source_ages": result.source_ages}
    return {"name": name, **figures, "score": score, "interval": interval}


def _ages(ages: tuple[float, ...]) -> str:
    if len(ages) > _MOST_AGES:
        return f"{min(ages):.2f} to {max(ages):.2f}"
    return ", ".join(number(age, ".2f") for age in ages)
