"""A benchmark's `report.html`."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from aoi_gym.rendering import style
from aoi_gym.rendering.style import narrow_axes
from aoi_gym.suite import VERSION, Score, Task
from aoi_gym.support.arrays import Array
from aoi_lab.bench.standings import Standing
from aoi_lab.studies.page import Picture, as_png, embedded, render
from aoi_lab.studies.sweep import Computed

_NINES = 4  # the score's axis has a step for each: 0, 0.9, 0.99, ...
_TICKS = (range(_NINES + 1), ["0", *("0." + "9" * count for count in range(1, _NINES + 1))])


def render_report(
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
    return render(
        "bench/report.html.jinja",
        state.store,
        state.failures + state.incidents + state.notes,
        suite=VERSION,
        tasks=tasks,
        ranked=ranked,
        pictures={title: embedded(_pictures(found, looks)) for title, found in ranked.items()},
        medians={key: float(np.median(seed_scores)) for key, seed_scores in runs.items()},
        budgets=sorted({score.slots for score in scores}),
        learners=learners,
        run_now=run_now,
        warned={(score.slots, score.task, score.learner) for score in warned},
    )


def _nines(scores: object) -> Array:
    return -np.log10(np.clip(1 - np.array(scores, float), 10.0**-_NINES, 1))


def score_against_budget(found: list[Standing], looks: dict[str, dict], ax: Axes) -> Axes:
    style.styled(ax, "budget (slots)", "interquartile mean score")
    for name, look in looks.items():
        if points := [standing for standing in found if standing.learner == name]:
            budgets, bands = [s.slots for s in points], _nines([s.interval for s in points]).T
            ax.plot(budgets, _nines([s.iqm for s in points]), label=style.label(name), **look)
            ax.fill_between(budgets, *bands, color=look["color"], alpha=0.2, linewidth=0)
    ax.set(xscale="log", ylim=(-0.1, _NINES + 0.1))
    ax.set_yticks(*_TICKS)
    ax.legend()
    return ax


def _pictures(found: list[Standing], looks: dict[str, dict]) -> Iterator[Picture]:
    budgets = sorted({ranked.slots for ranked in found})
    if len(budgets) > 1:
        yield "Score against budget", as_png(score_against_budget(found, looks, narrow_axes()))
    nines = np.linspace(0, _NINES, 81)
    for slots in budgets:
        ax = style.styled(narrow_axes(), "score", "share of runs that reach it")
        for standing in (ranked for ranked in found if ranked.slots == slots):
            look, share = looks[standing.learner], standing.profile(1 - 10**-nines)
            ax.plot(nines, share, label=style.label(standing.learner), markevery=10, **look)
        ax.set_xticks(*_TICKS)
        ax.set_ylim(-0.02, 1.02)
        ax.legend()
        yield f"Performance profile at {slots:,} slots", as_png(ax)
