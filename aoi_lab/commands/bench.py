"""`aoi-gym bench`."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.suite import BUDGETS, VERSION, Score, Task, published_scores
from aoi_gym.support.checks import whole_number
from aoi_gym.support.files import locked, to_csv, write_atomically
from aoi_lab.bench.definition import bench_study, chosen_tasks, named_learners, scores_of
from aoi_lab.bench.standings import Standing, standings, task_sets
from aoi_lab.commands.running import WorkerOptions, resumable, tell_problems
from aoi_lab.inputs.flags import count, option, repeated, several
from aoi_lab.presentation.output import Output, number
from aoi_lab.studies.store import REPORT, SCORES, SUMMARY
from aoi_lab.studies.sweep import Computed, compute_missing

_SEEDS = (0, 1, 2, 3, 4)
_PUBLISHED = ", ".join(f"{slots:,}" for slots in BUDGETS)
_COLUMNS = ("tasks", "learner", "slots", "seeds", "iqm", "iqm_low", "iqm_high", "warned")


@dataclass(kw_only=True)
class Options(WorkerOptions):
    """Score a learner exactly on twelve tasks, beside ours. Run it again to do what is missing.

    With no learner it lists the tasks and our published scores.
    """

    learner: Sequence[str] = repeated(
        "FILE.py:NAME", "a function of (make_env, slots, seed), or one of ours, such as adaptive"
    )
    tasks: Sequence[str] = several("NAME", "some of the tasks, or single-source (default: all)")
    slots: Sequence[int] = several("N", "budgets (default 1e5 1e6 1e7)", count)
    seeds: Sequence[int] = several("N", "seeds (default 0 1 2 3 4)", count)
    out: Path | None = option(
        "FOLDER", "the study's folder (default: one under results/, named for the learner)", Path
    )


def run(options: Options, output: Output) -> dict[str, Any]:
    workers, tasks = options.where(), chosen_tasks(options.tasks)
    budgets = sorted({whole_number("--slots", slots) for slots in options.slots or BUDGETS})
    learners = named_learners(options.learner)
    ours = [s for s in published_scores() if s.slots in budgets and s.learner not in learners]
    if not learners:
        if options.out or options.seeds:
            raise ValueError(
                "--out and --seeds need a --learner to run; give one, or leave them out"
            )
        if unpublished := set(budgets) - set(BUDGETS):
            raise ValueError(
                f"our scores are for {_PUBLISHED} slots, not {min(unpublished):,}; give one of "
                "those, or run a learner, such as --learner adaptive"
            )
        listing = _list_tasks(tasks, output)
        return {
            "suite": VERSION,
            "tasks": listing,
            "standings": _show(_ranked(ours, tasks), output),
        }

    study = bench_study(learners, tasks, budgets, list(options.seeds or _SEEDS))
    folder = options.out or _folder_for(learners)

    def write_scores(state: Computed) -> None:
        rows = ((*score, warning) for score, warning in scores_of(state).items())
        write_atomically(folder / SCORES, to_csv((*Score._fields, "warning"), rows))

    with locked(folder):
        with resumable("bench") as update:
            state = compute_missing(study, folder, workers, update, write_scores)

        from aoi_lab.bench.report import render_report

        scores = scores_of(state)
        warned = [score for score, warning in scores.items() if warning]
        ranked = _ranked([*scores, *ours], tasks, set(learners), len(study.seeds), warned)
        rows = _show(ranked, output)
        write_atomically(folder / SUMMARY, to_csv(_COLUMNS, [list(row.values()) for row in rows]))
        page = render_report(state, tasks, ranked, [*scores, *ours], list(learners), warned)
        write_atomically(folder / REPORT, page)
    if set(budgets) - set(BUDGETS):
        output.say(f"Our learners' scores stand beside yours only at {_PUBLISHED} slots.")
    output.say(f"Computed {state.count} of {len(state.cells)} cells now.")
    output.say(f"See {folder / REPORT}, {SCORES} and {SUMMARY}.")
    return {"suite": VERSION, "standings": rows} | tell_problems(state, folder)


def _folder_for(learners: dict[str, Any]) -> Path:
    """The same learners continue their study, and an edited one begins another."""
    digest = hashlib.sha256(json.dumps(learners, sort_keys=True).encode()).hexdigest()[:8]
    name = re.sub(r"\W+", "-", next(iter(learners)))[:40]
    return Path("results") / f"bench-{name}-{digest}"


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
            for found in standings(scores, names, warned)
            if found.learner not in (run_now or ()) or found.scores.shape[1] == seeds
        ]
        for title, names in task_sets(tasks).items()
    }


def _list_tasks(tasks: list[Task], output: Output) -> list[dict[str, Any]]:
    output.say(f"Suite version {VERSION}. A score is 1 at the optimum and 0 at the base.")
    rows = ((t.name, t.link, number(t.optimum, "#.7g"), number(t.base, "#.7g")) for t in tasks)
    output.table(("task", "link", "optimum", "base"), rows, text_columns=2)
    return [
        {"name": t.name, "link": t.link.to_dict(), "optimum": t.optimum, "base": t.base}
        for t in tasks
    ]


def _show(ranked: dict[str, list[Standing]], output: Output) -> list[dict[str, Any]]:
    rows = []
    for title, found in ranked.items():
        cells: dict[str, dict[int, str]] = {}
        for entry in sorted(found, key=lambda standing: -standing.slots):
            low, high = entry.interval
            values = (
                title,
                entry.learner,
                entry.slots,
                entry.scores.shape[1],
                entry.iqm,
                low,
                high,
                entry.warned,
            )
            rows.append(dict(zip(_COLUMNS, values, strict=True)))
            ends = "" if low is None else f" [{number(low, '.3f')}, {number(high, '.3f')}]"
            mark = "*" if entry.warned else ""
            cells.setdefault(entry.learner, {})[entry.slots] = (
                number(entry.iqm, ".4f") + mark + ends
            )
        if not found:
            output.say(f"No learner has all of its scores on {title}.")
            continue
        budgets = sorted({entry.slots for entry in found})
        output.say(f"Interquartile mean score on {title}, with 95% intervals")
        output.table(
            ("learner", *(f"{slots:,} slots" for slots in budgets)),
            (
                (name, *(texts.get(slots, "-") for slots in budgets))
                for name, texts in cells.items()
            ),
        )
        if any(entry.warned for entry in found):
            output.say(f"* Some of its scores came with a warning, which {SCORES} gives.")
    return rows
