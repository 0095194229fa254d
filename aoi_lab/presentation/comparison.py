"""Policies beside the optimum and the baselines on one link."""

from collections.abc import Mapping
from typing import Any

from aoi_gym import Evaluation, Link, Policy, evaluate
from aoi_gym.exact.solution_cache import solution_of
from aoi_gym.exact.timeouts import best_timeout
from aoi_gym.policies.fixed import BASELINES
from aoi_lab.presentation.output import Output, number
from aoi_lab.presentation.wording.link import COST_FIGURES, FIGURES


def baselines(link: Link) -> dict[str, Policy]:
    if not link.hidden:
        return BASELINES
    timeout = best_timeout(link)
    return BASELINES | {f"timeout_{timeout.slots}": timeout}


def compare(link: Link, policies: Mapping[str, Any], output: Output) -> dict[str, Evaluation]:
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


def figures(result: Evaluation) -> dict[str, Any]:
    return {name: getattr(result, name) for name in (*FIGURES, *COST_FIGURES)}
