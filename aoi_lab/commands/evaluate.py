"""`aoi-gym evaluate`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import Evaluation, LimitError, Link, MultiSourceLink, ThresholdPolicy
from aoi_gym.exact.departures import Departure
from aoi_gym.support.checks import whole_number
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import count, option, positional
from aoi_lab.inputs.options import policy_files, trust_switch
from aoi_lab.inputs.source_files import ExactSourceOptions
from aoi_lab.inputs.user_policies import load_policies, own_link
from aoi_lab.presentation.comparison import compare, figures
from aoi_lab.presentation.output import Output, number

_LEVELS = (0.5, 0.9, 0.99)


@dataclass(kw_only=True)
class Options(ExactSourceOptions):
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
    if sources := options.several(
        _own_sources(options, policies), deadline=options.deadline is not None
    ):
        from aoi_lab.presentation.sources_report import show_comparison

        if single := [name for name, policy in policies.items() if own_link(policy)]:
            raise ValueError(f"{single[0]} is for one source; evaluate it apart")
        return show_comparison(sources, policies, options.tolerance, options.picture, output)
    link = _choose_link(options, policies)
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


def _own_sources(options: Options, policies: dict[str, Any]) -> MultiSourceLink | None:
    links = (getattr(policy, "link", None) for policy in policies.values())
    own = {link for link in links if isinstance(link, MultiSourceLink)}
    if len(own) > 1 and options.sources is None and options.count is None:
        raise ValueError(
            f"the runs are for different sources ({'; '.join(map(str, own))}); evaluate them "
            "apart, or give --sources"
        )
    return next(iter(own), None)


def _choose_link(options: Options, policies: dict[str, Any]) -> Link:
    own = {name: link for name, policy in policies.items() if (link := own_link(policy))}
    links = {options.link(link) for link in own.values()} or {options.link()}
    if len(links) > 1:
        listed = "; ".join(f"{name}: {link}" for name, link in own.items())
        raise ValueError(
            f"the runs are for different links ({listed}); evaluate them apart, or give one "
            "link in full with --p, --sizes and the other link options"
        )
    link = links.pop()
    if policies and not own and not options.link_keywords():
        warnings.warn(f"no link was given, so the default one is used: {link}", stacklevel=1)
    for name, made_for in own.items():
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
        return []
    shown, rest = found[:top], found[top:]
    if rest:
        shown.append(
            Departure(None, False, None, sum(d.excess for d in rest), sum(d.share for d in rest))
        )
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
