"""`aoi-gym evaluate`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import Evaluation, LimitError, Link, PolicyLike, ThresholdPolicy
from aoi_gym.exact.departures import Departure, of_no_state
from aoi_gym.problems import Problem, kind_of
from aoi_gym.support.checks import whole_number
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import count, option, positional
from aoi_lab.inputs.options import policy_files, trust_switch
from aoi_lab.inputs.problems import ExactProblemOptions
from aoi_lab.inputs.user_policies import load_policies, own_problem
from aoi_lab.presentation import general_report
from aoi_lab.presentation.comparison import compare, figures
from aoi_lab.presentation.output import Output, number

_LEVELS = (0.5, 0.9, 0.99)


@dataclass(kw_only=True)
class Options(ExactProblemOptions):
    """Score policies exactly, beside the optimum and the baselines."""

    runs: Sequence[Path] = positional(
        "RUN",
        "a run folder, a rule (.json) or an SB3 model (.zip); link options change a run's own link",
        Path,
        "*",
    )
    policy: Sequence[str] = policy_files()
    deadline: float | None = option(
        "SLOTS", "also give the share of slots past this age", flags.number
    )
    top: int = option(
        "N", "how many of each policy's costliest states to list (default 5)", count, 5
    )
    trust_pickle: bool = trust_switch()


def run(options: Options, output: Output) -> dict[str, Any]:
    whole_number("--top", options.top, least=0)
    policies = load_policies(options.runs, options.policy, options.trust_pickle)
    link = _choose_problem(options, policies)
    if not isinstance(link, Link):
        return general_report.show_comparison(
            link,
            policies,
            output,
            options=options.general_options(),
            picture=options.picture,
            top=int(options.top),
        )
    options.refuse_general_options()
    results = compare(link, policies, output)

    entries = []
    for name, result in results.items():
        entry = {"name": name, **figures(result), "tail": result.tail}
        entry["quantiles"] = {level: result.quantile(level) for level in _LEVELS}
        entry["exceeds_deadline"] = (
            None if options.deadline is None else result.exceeds(options.deadline)
        )
        entries.append(entry)
    _show_details(entries, options.deadline, output)

    # With no policy of the user's, the better fixed rule is the one to explain.
    explained = policies or [
        min(("always_skip", "always_switch"), key=lambda n: results[n].average_cost)
    ]
    for entry in entries:
        if entry["name"] in explained and options.top:
            entry["departures"] = _departures(
                entry["name"], results[entry["name"]], options.top, output
            )
    return {"link": link.to_dict(), "deadline": options.deadline, "policies": entries}


def _choose_problem(options: Options, policies: dict[str, PolicyLike]) -> Problem:
    made_for_by_name = {
        name: found for name, policy in policies.items() if (found := own_problem(policy))
    }
    chosen = {
        options.chosen_problem(saved, deadline=options.deadline is not None)
        for saved in made_for_by_name.values() or [None]
    }
    if len(chosen) > 1:
        listed = "; ".join(f"{name}: {link}" for name, link in made_for_by_name.items())
        raise ValueError(
            f"the runs are for different links ({listed}); evaluate them apart, or give one "
            "link in full: with --p, --sizes and the other link options, or with --sources"
        )
    link = chosen.pop()
    if (
        policies
        and not made_for_by_name
        and not options.link_keywords()
        and not options.names_a_problem
    ):
        warnings.warn(f"no link was given, so the default one is used: {link}", stacklevel=1)
    for name, made_for in made_for_by_name.items():
        if kind_of(made_for).name != kind_of(link).name:
            raise ValueError(f"{name} is for {kind_of(made_for).name}; evaluate it apart")
        if made_for != link and isinstance(policies[name], ThresholdPolicy):
            warnings.warn(
                f"{name} is the rule for {made_for}, and is scored on another link: {link}",
                stacklevel=1,
            )
    return link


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
