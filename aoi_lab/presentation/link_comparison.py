"""Policies beside the optimum and the baselines on one link."""

import warnings
from collections.abc import Mapping
from typing import Any

from aoi_gym import Evaluation, LimitError, Link, Policy, evaluate
from aoi_gym.exact.departures import Departure, of_no_state
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.policies.fixed import BASELINES
from aoi_lab.presentation.general_report import Asked
from aoi_lab.presentation.output import Output, number
from aoi_lab.presentation.wording.link import figures

_LEVELS = (0.5, 0.9, 0.99)


def baselines(link: Link) -> dict[str, Policy]:
    if not link.hidden:
        return BASELINES
    timeout = best_timeout(link)
    return BASELINES | {f"timeout_{timeout.slots}": timeout}


def _compare(link: Link, policies: Mapping[str, Any], output: Output) -> dict[str, Evaluation]:
    rivals = {name: rule for name, rule in baselines(link).items() if name not in policies}
    named = {"optimal": solution_of(link).policy, **policies, **rivals}
    results = {name: evaluate(policy, link) for name, policy in named.items()}
    shown = [("average age", "average_age", ".6f")]
    if not link.costs_age:
        shown = [("average cost", "average_cost", "#.7g"), *shown, ("airtime", "airtime", ".2%")]
    shown += [("gap", "gap", ".4%"), ("score", "score", ".4f")]
    output.say(f"Exact {'ages in slots' if link.costs_age else 'costs'} on the link {link}")
    output.table(
        ("policy", *(title for title, _, _ in shown)),
        (
            (name, *(number(getattr(result, key), form) for _, key, form in shown))
            for name, result in results.items()
        ),
    )
    if link.buffer:
        output.say("With a buffer, always_skip is the usual keep-latest sender.")
    if link.hidden:
        output.say(
            f"{list(named)[-1]} is the best timeout: it switches once an update is that old."
        )
    if results["optimal"].score is None:
        output.say(
            "There is no score: the better fixed rule is optimal here, or both are infinite."
        )
    return results


def show_comparison(
    link: Link, policies: Mapping[str, Any], asked: Asked, output: Output
) -> dict[str, Any]:
    results = _compare(link, policies, output)
    entries = [{"name": name, **figures(result)} for name, result in results.items()]
    if asked.known is not None:  # after a training, the first table is enough
        return {"link": link.to_dict(), "policies": entries}
    for entry, result in zip(entries, results.values(), strict=True):
        entry["tail"] = result.tail
        entry["quantiles"] = {level: result.quantile(level) for level in _LEVELS}
        entry["exceeds_deadline"] = (
            None if asked.deadline is None else result.exceeds(asked.deadline)
        )
    _show_details(entries, asked.deadline, output)

    # With no policy of the user's, the better fixed rule is the one to explain.
    explained = policies or [
        min(("always_skip", "always_switch"), key=lambda n: results[n].average_cost)
    ]
    for entry in entries:
        if entry["name"] in explained and asked.top:
            entry["departures"] = _departures(
                entry["name"], results[entry["name"]], asked.top, output
            )
    return {"link": link.to_dict(), "deadline": asked.deadline, "policies": entries}


def _show_details(entries: list[dict[str, Any]], deadline: float | None, output: Output) -> None:
    late = [] if deadline is None else [f"age > {deadline:g}"]
    output.say("Peak age, quantiles of the age, events a slot, and link time wasted")
    output.table(
        (
            "policy",
            "peak",
            *(f"{level:.0%}" for level in _LEVELS),
            "delivers",
            "preempts",
            "wasted",
            *late,
        ),
        (
            (
                entry["name"],
                number(entry["peak_age"], ".3f"),
                *(number(age, ".0f") for age in entry["quantiles"].values()),
                number(entry["delivery_rate"], ".4g"),
                number(entry["preemption_rate"], ".4g"),
                number(entry["wasted_share"], ".2%"),
                *(number(entry["exceeds_deadline"], ".4g") for _ in late),
            )
            for entry in entries
        ),
    )


def _departures(name: str, result: Evaluation, top: int, output: Output) -> list[dict[str, Any]]:
    if result.average_age == float("inf"):
        output.say(f"{name} can stop delivering for good, so its age grows without bound.")
    elif result.average_cost == float("inf"):
        output.say(f"{name} has long waits too often for this penalty, so its cost is infinite.")
    try:
        found = result.departures
    except LimitError as error:
        warnings.warn(f"where {name} loses is left out: {error}", stacklevel=1)
        return []
    if not found:
        if result.gap == 0:
            output.say(f"{name} is optimal: it loses in no state.")
        return []
    shown, rest = found[:top], found[top:]
    if rest:
        shown.append(of_no_state(sum(d.excess for d in rest), sum(d.share for d in rest)))
    unit = "slots" if result.link.costs_age else "of cost"
    output.say(f"Where {name} loses its {result.average_cost - result.optimal_cost:.3g} {unit}")
    output.table(("age", "remaining", "size", "arrival", "action", "share"), map(_row, shown), 0)
    return [departure._asdict() for departure in shown]


def _row(departure: Departure) -> tuple[Any, ...]:
    share, chance = f"{departure.share:.1%}", departure.switch_probability
    if departure.state is None or chance is None:
        return ("others", "", "", "", "", share)
    age, *rest = departure.state
    action = {0.0: "skips", 1.0: "switches"}.get(chance, f"switches {chance:.0%}")
    return (f"{age}+" if departure.and_older else age, *rest, action, share)
