"""A benchmark's `report.html`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.envs.rendering import style
from aoi_gym.plots.learning import REGRET_LABEL, SLOTS_LABEL
from aoi_gym.suite import Score, Suite, Task
from aoi_lab.bench.standings import Standing
from aoi_lab.studies.page import Picture, as_png, embedded, render
from aoi_lab.studies.sweep import Computed

Looks = dict[str, dict[str, Any]]
_SIZE = (5.0, 4.2)


def render_report(
    suite: Suite,
    state: Computed,
    tasks: Sequence[Task],
    ranked: dict[str, list[Standing]],
    scores: Sequence[Score],
    run_now: list[str],
    warned: Sequence[Score],
) -> str:
    runs: dict[tuple[int, str, str], list[float]] = {}
    for score in scores:
        runs.setdefault((score.slots, score.task, score.learner), []).append(score.score)
    learners = list(dict.fromkeys([*run_now, *(score.learner for score in scores)]))
    looks = style.line_styles(learners)
    for name, look in looks.items():
        look |= {"linewidth": 2.6, "zorder": 3} if name in run_now else {"linewidth": 1.2}
    return render(
        "bench/report.html.jinja",
        state.store,
        state.failures + state.incidents + state.notes,
        name=f"{', '.join(run_now)} on suite {suite.version}",
        tasks=tasks,
        ranked=ranked,
        pictures={title: embedded(_pictures(found, looks)) for title, found in ranked.items()},
        regrets=embedded(_regret_pictures(tasks, scores, looks, run_now)),
        medians={key: float(np.median(seed_scores)) for key, seed_scores in runs.items()},
        budgets=sorted({score.slots for score in scores}),
        learners=learners,
        run_now=run_now,
        warned={(score.slots, score.task, score.learner) for score in warned},
        simulated={(s.slots, s.task, s.learner) for s in scores if s.score_interval is not None},
    )


def score_against_budget(found: list[Standing], looks: Looks, ax: Axes) -> Axes:
    style.styled(ax, "budget (slots)", "mean score, each floored at 0")
    for name, look in looks.items():
        if points := [standing for standing in found if standing.learner == name]:
            ax.plot(
                [s.slots for s in points], [s.mean for s in points], label=style.label(name), **look
            )
    ax.set(xscale="log", ylim=(-0.03, 1.03))
    ax.legend()
    return ax


def _pictures(found: list[Standing], looks: Looks) -> Iterator[Picture]:
    budgets = sorted({ranked.slots for ranked in found})
    if len(budgets) > 1:
        ax = score_against_budget(found, looks, style.new_axes(size=_SIZE))
        yield "Score against budget", as_png(ax)
    levels = np.linspace(0, 0.999, 101)
    for slots in budgets:
        ax = style.styled(style.new_axes(size=_SIZE), "score", "share of runs that reach it")
        for standing in (ranked for ranked in found if ranked.slots == slots):
            look, share = looks[standing.learner], standing.profile(levels)
            ax.plot(levels, share, label=style.label(standing.learner), markevery=20, **look)
        ax.set_ylim(-0.02, 1.02)
        ax.legend()
        yield f"Performance profile at {slots:,} slots", as_png(ax)


def _regret_pictures(
    tasks: Sequence[Task], scores: Sequence[Score], looks: Looks, run_now: list[str]
) -> Iterator[Picture]:
    for task in tasks:
        runs = [score for score in scores if score.task == task.name and score.regret_curve]
        if any(run.learner in run_now for run in runs):
            ax = regret_against_slots(runs, looks, run_now, style.new_axes(size=_SIZE))
            yield f"Regret on {task.name}", as_png(ax)


def regret_against_slots(runs: list[Score], looks: Looks, run_now: list[str], ax: Axes) -> Axes:
    """Medians over the seeds: a line along the longest run, and a mark at the end of each run."""
    style.styled(ax, SLOTS_LABEL, REGRET_LABEL)
    for name, look in looks.items():
        by_budget: dict[int, list[Any]] = {}
        for run in (run for run in runs if run.learner == name):
            by_budget.setdefault(run.slots, []).append(np.array(run.regret_curve))
        if not by_budget:
            continue
        ends = [np.median([curve[-1] for curve in each], axis=0) for each in by_budget.values()]
        ax.plot(*np.transpose(ends), label=style.label(name), **look)[0].set_linestyle("none")
        if name in run_now:
            curves = by_budget[max(by_budget)]
            slots = curves[0][:, 0]
            regrets = np.median([np.interp(slots, *curve.T) for curve in curves], axis=0)
            ax.plot(slots, regrets, **look)[0].set_marker("")
    ax.set_xscale("log")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(0, 3 * ax.dataLim.ymax + 1)  # room for the highest mark
    ax.legend(fontsize="small")
    return ax
