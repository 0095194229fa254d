"""The paper's numerical claims, in our words, each checked against exact values."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents import StructuredVIAgent
from aoi_gym import AccuracyWarning, Link, evaluate, solve
from aoi_gym.support.arrays import Array
from aoi_lab.paper.quantities import (
    MIXED,
    P_GRID,
    POLICIES,
    UNIFORM,
    ages,
    gap_vanishes_at,
    largest_gap,
    skip_gap,
)

PRINTED_THRESHOLDS = [9, 8, 7, 6]
_CAP, _ITERATIONS = 1000, 10_000
_ROUNDING = 1e-9


class Claim(NamedTuple):
    claim: str
    holds: bool
    found: str


def check_claims() -> list[Claim]:
    return [*_threshold_claims(), *_uniform_age_claims(), *_mixed_claims(), *_method_claims()]


def _printed_rule(age: Array, remaining: Array, size: Array, arrival: Array) -> Array:
    slot = age - arrival + 1
    begun = np.minimum(slot - (size - remaining), len(PRINTED_THRESHOLDS) + 1)
    return (remaining == 0) | (slot <= np.array([0, *PRINTED_THRESHOLDS, 0])[begun])


def _threshold_claims() -> Iterator[Claim]:
    best = solve(UNIFORM)
    tau = list(best.thresholds)
    yield Claim(
        f"At p=0.07, d=10 the thresholds are {PRINTED_THRESHOLDS}",
        tau == PRINTED_THRESHOLDS,
        f"they are {tau}, at age {best.average_age:.6f}; the printed ones give "
        f"{evaluate(_printed_rule, UNIFORM).average_age:.6f}. At p=0.08 the optimum is "
        f"{solve(Link(0.08, 10)).thresholds}",
    )
    rises = [i for i in range(1, len(tau)) if tau[i] > tau[i - 1]]  # type: ignore[operator]
    yield Claim(
        "Those thresholds never rise",
        not rises,
        f"they rise after i in {rises}: an update begun in slot i is done after slot i+9",
    )
    yield Claim(
        "An update begun after slot 3 is never dropped",
        len(tau) <= 3,
        f"the last such slot is {len(tau)}",
    )
    by_elapsed = best.policy.rows()[::-1, 3]
    yield Claim(
        "The decision is monotone in the age and in the time in service u",
        not len(best.policy.exceptions) and bool((np.diff(by_elapsed) >= 0).all()),
        f"the last switching age for u = 1..9 is {by_elapsed.tolist()}",
    )


def _uniform_age_claims() -> Iterator[Claim]:
    optimal, skip, switch = (ages(name, UNIFORM) for name in POLICIES)
    spread = max(skip[0], switch[0]) / optimal[0] - 1
    yield Claim(
        "Near p=0 the three policies hardly differ (under 0.1%)",
        spread < 1e-3,
        f"{spread:.4%} at p={P_GRID[0]}",
    )
    worst = float((skip / optimal).max() - 1)
    yield Claim(
        "Always skip stays very close to the optimum (under 1%)",
        worst < 0.01,
        f"at most {worst:.3%}",
    )
    highest = int((switch > skip).sum())
    yield Claim(
        "Always switch has the highest age",
        highest == len(P_GRID),
        f"at {highest} of {len(P_GRID)} values of p",
    )
    gaps = np.array([skip_gap(Link(p, 10)) for p in P_GRID])
    changes, top = np.diff(gaps), int(gaps.argmax())
    p, gap = largest_gap(10)
    yield Claim(
        "Always skip's gap rises with p, then falls to zero",
        bool(top and (changes[:top] > 0).all() and (changes[top:] <= 0).all() and gaps[-1] == 0),
        f"it peaks at {gap:.3f} slots at p={p:.3f}, and is zero from p={gap_vanishes_at(10):.4f}",
    )


def _mixed_claims() -> Iterator[Claim]:
    policy = solve(MIXED).policy
    last = {(left, size, arrival): age for left, size, arrival, age in policy.rows().tolist()}
    in_arrival = all(last[left, size, 5] >= last[left, size, 8] for left, size, _ in last)
    in_size = all(
        last[left, 8, arrival] >= last[left, 5, arrival]
        for left, size, arrival in last
        if size == 5 and arrival == 5
    )
    yield Claim(
        "With sizes 5 and 8 the policy is monotone in age, size and arrival (Theorem 3)",
        in_arrival and in_size and not len(policy.exceptions),
        f"{len(last)} thresholds, {len(policy.exceptions)} exceptions",
    )
    dropped = [age for (_, size, arrival), age in last.items() if (size, arrival) == (5, 8)]
    yield Claim(
        "At p=0.14 a size 5 is never dropped for a size 8",
        not any(dropped),
        f"the last switching ages are {dropped}",
    )
    optimal, skip, switch = (ages(name, MIXED) for name in POLICIES)
    better = int((np.minimum(skip, switch) > optimal * (1 + _ROUNDING)).sum())
    yield Claim(
        "There the optimum beats both baselines",
        better == len(P_GRID),
        f"at {better} of {len(P_GRID)} values of p",
    )
    mixed, uniform = float((skip - optimal).max()), largest_gap(10)[1]
    yield Claim(
        "Always skip's gap is larger than with one size",
        mixed > uniform,
        f"up to {mixed:.3f} slots, against {uniform:.3f}",
    )


def _method_claims() -> Iterator[Claim]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the bent answer is the point
        *stated, slow = (
            StructuredVIAgent(link, _CAP) for link in (UNIFORM, MIXED, Link(P_GRID[0], 10))
        )
    error = max(abs(agent.average_age / solve(agent.link).average_age - 1) for agent in stated)
    sweeps = max(agent.iterations for agent in stated)
    yield Claim(
        "An age cap of 1,000 and 10,000 iterations suffice on the two stated links",
        error < _ROUNDING and sweeps <= _ITERATIONS,
        f"the relative error is {error:.0e} after at most {sweeps} iterations",
    )
    true = solve(slow.link).average_age
    yield Claim(
        "That cap also serves as p nears 0",
        abs(slow.average_age / true - 1) < 1e-3,
        f"at p={P_GRID[0]} it gives {slow.average_age:.1f}, not {true:.2f}",
    )
