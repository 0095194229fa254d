"""`aoi-gym bench`."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.suite import Score, Suite, Task, published_scores
from aoi_gym.suite.versions import suite_numbered
from aoi_gym.support.checks import whole_number
from aoi_gym.support.files import locked, to_csv, write_atomically
from aoi_lab.bench.definition import bench_study, chosen_tasks, named_learners, scores_of
from aoi_lab.bench.standings import Standing, standings, task_sets
from aoi_lab.commands.running import WorkerOptions, resumable, tell_problems
from aoi_lab.inputs.flags import count, option, repeated, several
from aoi_lab.presentation.output import Output, number
from aoi_lab.studies.store import REGRETS, REPORT, SCORES, SUMMARY
from aoi_lab.studies.sweep import Computed, compute_missing

_SEEDS = (0, 1, 2, 3, 4)
_COLUMNS = (
    *("tasks", "learner", "slots", "seeds", "iqm", "iqm_low", "iqm_high", "warned"),
    *("mean", "mean_low", "mean_high", "worst_task", "worst_score", "paid"),
)
_REGRET_COLUMNS = ("learner", "task", "slots", "seed", "slots_played", "regret")
_KEY = """\
mean: of all scores, each floored at 0, with its 95% interval. worst task: by its median score.
IQM: the mean of the middle half of the scores. paid: the cost while learning, over the optimum;
it is left out if episodes were so short that their fresh starts flatter it."""


@dataclass(kw_only=True)
class Options(WorkerOptions):
    """Score a learner on twelve tasks, beside ours. Run it again to do what is missing.

    With no learner it lists the tasks and our published scores.
    """

    learner: Sequence[str] = repeated(
        "FILE.py:NAME", "a function of (make_env, slots, seed), or one of ours, such as adaptive"
    )
    suite: int = option("N", "1 (default) tests that a learner works; 2 is harder", count, 1)
    tasks: Sequence[str] = several("NAME", "some of the tasks, or single-source (default: all)")
    slots: Sequence[int] = several(
        "N", "budgets (default 1e5 1e6 1e7; in suite 2, 1e3 to 1e6)", count
    )
    seeds: Sequence[int] = several("N", "seeds (default 0 1 2 3 4)", count)
    out: Path | None = option(
        "FOLDER", "the study's folder (default: one under results/, named for the learner)", Path
    )


def run(options: Options, output: Output) -> dict[str, Any]:
    suite, workers = suite_numbered(options.suite), options.where()
    tasks, learners = chosen_tasks(suite, options.tasks), named_learners(options.learner)
    budgets = sorted({whole_number("--slots", slots) for slots in options.slots or suite.budgets})
    published = ", ".join(f"{slots:,}" for slots in suite.budgets)
    ours = [
        score
        for score in published_scores(suite.version)
        if score.slots in budgets and score.learner not in learners
    ]
    if not learners:
        if options.out or options.seeds:
            raise ValueError(
                "--out and --seeds need a --learner to run; give one, or leave them out"
            )
        if unpublished := set(budgets) - set(suite.budgets):
            raise ValueError(
                f"our scores are for {published} slots, not {min(unpublished):,}; give one of "
                "those, or run a learner, such as --learner adaptive"
            )
        listing = _list_tasks(suite, tasks, output)
        return {
            "suite": suite.version,
            "tasks": listing,
            "standings": _show(_ranked(ours, tasks), output),
        }

    study = bench_study(suite, learners, tasks, budgets, list(options.seeds or _SEEDS))
    folder = options.out or _folder_for(suite, learners)

    def write_scores(state: Computed) -> None:
        scores = scores_of(suite, state)
        rows = ((*score, warning, *score.extra_cells()) for score, warning in scores.items())
        columns = (*Score._fields, "warning", *Score.EXTRA_COLUMNS)
        write_atomically(folder / SCORES, to_csv(columns, rows))
        points = (
            (score.learner, score.task, score.slots, score.seed, *point)
            for score in scores
            for point in score.regret_curve or ()
        )
        write_atomically(folder / REGRETS, to_csv(_REGRET_COLUMNS, points))

    with locked(folder):
        with resumable("bench") as update:
            state = compute_missing(study, folder, workers, update, write_scores)

        from aoi_lab.bench.report import render_report

        scores = scores_of(suite, state)
        warned = [score for score, warning in scores.items() if warning]
        ranked = _ranked([*scores, *ours], tasks, set(learners), len(study.seeds), warned)
        rows = _show(ranked, output)
        write_atomically(folder / SUMMARY, to_csv(_COLUMNS, [list(row.values()) for row in rows]))
        page = render_report(suite, state, tasks, ranked, [*scores, *ours], list(learners), warned)
        write_atomically(folder / REPORT, page)
    if set(budgets) - set(suite.budgets):
        output.say(f"Our learners' scores stand beside yours only at {published} slots.")
    output.say(f"Computed {state.count} of {len(state.cells)} cells now.")
    output.say(f"See {folder / REPORT}, {SCORES}, {REGRETS} and {SUMMARY}.")
    return {"suite": suite.version, "standings": rows} | tell_problems(state, folder)


def _folder_for(suite: Suite, learners: dict[str, Any]) -> Path:
    """The same learners continue their study, and an edited one begins another."""
    digest = hashlib.sha256(json.dumps(learners, sort_keys=True).encode()).hexdigest()[:8]
    name = re.sub(r"\W+", "-", next(iter(learners)))[:40]
    version = "" if suite.version == 1 else suite.version
    return Path("results") / f"bench{version}-{name}-{digest}"


def _ranked(
    scores: list[Score],
    tasks: list[Task],
    run_now: set[str] | None = None,
    seeds: int = 0,
    warned: Sequence[Score] = (),
) -> dict[str, list[Standing]]:
    """A learner with a failed seed has no standing, which would hide that seed."""
    return {
        title: [
            found
            for found in standings(scores, some_tasks, warned)
            if found.learner not in (run_now or ()) or found.scores.shape[1] == seeds
        ]
        for title, some_tasks in task_sets(tasks).items()
    }


def _list_tasks(suite: Suite, tasks: list[Task], output: Output) -> list[dict[str, Any]]:
    output.say(
        f"Suite {suite.version}. A score is 1 at the optimum, and 0 at the base, which is the cost "
        "of the best simple rule."
    )
    rows = ((t.name, t.link, number(t.optimum, "#.7g"), number(t.base, "#.7g")) for t in tasks)
    output.table(("task", "problem", "optimum", "base"), rows, text_columns=2)
    return [
        {"name": t.name, "link": t.link.to_dict(), "optimum": t.optimum, "base": t.base}
        for t in tasks
    ]


def _show(ranked: dict[str, list[Standing]], output: Output) -> list[dict[str, Any]]:
    for title, found in ranked.items():
        if not found:
            output.say(f"No learner has all of its scores on {title}.")
            continue
        output.say(f"On {title}:")
        output.table(
            ("slots", "learner", "mean", "interval", "worst task", "IQM", "paid"),
            map(_in_words, found),
            text_columns=2,
        )
    entries = [
        (title, entry)
        for title, found in ranked.items()
        for entry in sorted(found, key=lambda standing: -standing.slots)
    ]
    if entries:
        output.say(_KEY)
    if any(entry.warned for _, entry in entries):
        output.say(f"* Some of its scores came with a warning, which {SCORES} gives.")
    return [_as_data(title, entry) for title, entry in entries]


def _in_words(entry: Standing) -> tuple[str, ...]:
    (low, high), (worst, worst_score) = entry.mean_interval, entry.worst_task
    return (
        f"{entry.slots:,}",
        entry.learner,
        number(entry.mean, ".4f") + "*" * bool(entry.warned),
        "" if low is None else f"{number(low, '.3f')} to {number(high, '.3f')}",
        f"{worst} {number(worst_score, '.3f')}",
        number(entry.iqm, ".4f"),
        number(entry.paid, ".2f"),
    )


def _as_data(title: str, entry: Standing) -> dict[str, Any]:
    first = (title, entry.learner, entry.slots, entry.scores.shape[1], entry.iqm, *entry.interval)
    later = (entry.warned, entry.mean, *entry.mean_interval, *entry.worst_task, entry.paid)
    return dict(zip(_COLUMNS, (*first, *later), strict=True))
