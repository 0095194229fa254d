"""Policies beside the optimum and the baselines on one link."""

from collections.abc import Mapping
from typing import Any

from aoi_gym import Evaluation, Link, evaluate, solve
from aoi_gym.policies.fixed import BASELINES
from aoi_lab.presentation.output import Output, number

FIGURES = (
    "average_age", "gap", "score", "peak_age", "delivery_rate", "preemption_rate", "wasted_share",
    "error_bound",
)  # fmt: skip


def compare(link: Link, policies: Mapping[str, Any], output: Output) -> dict[str, Evaluation]:
    named = {"optimal": solve(link).policy, **policies, **BASELINES}
    results = {name: evaluate(policy, link) for name, policy in named.items()}
    output.say(f"Exact ages in slots on the link {link}")
    output.table(
        ("policy", "average age", "gap", "score"),
        (
            (
                name,
                number(result.average_age),
                number(result.gap, ".4%"),
                number(result.score, ".4f"),
            )
            for name, result in results.items()
        ),
    )
    if results["optimal"].score is None:
        output.say("A fixed rule is already optimal on this link, so there is no score.")
    return results


def figures(result: Evaluation) -> dict[str, Any]:
    return {name: getattr(result, name) for name in FIGURES}
