"""`aoi-gym sweep`."""

import itertools
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro

from aoi_gym.checks import whole_number
from aoi_lab.options import CommonOptions
from aoi_lab.output import Output, number, progress_bar
from aoi_lab.studies.local import usable_cores
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, stored_study
from aoi_lab.studies.study import Study, make_study, read_definition
from aoi_lab.studies.summary import ranking
from aoi_lab.studies.sweep import run_sweep

_MOST_LISTED = 10


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Run a grid of links, policies and seeds. Run it again to do only what is missing."""

    study: tyro.conf.Positional[Path | None] = None
    """A TOML file, or an earlier study's study.json, in place of the grid options."""
    out: Path
    """The study's folder."""
    p: tuple[str, ...] = ()
    """Values such as 0.05 0.1, or 0.01..0.5:50 for 50 evenly spaced ones."""
    sizes: tuple[str, ...] = ()
    """Alternatives such as 10 5,8 5:0.3,8:0.7."""
    gaps: tuple[str, ...] = ()
    """Alternatives in place of --p."""
    loss: tuple[str, ...] = ()
    """Values, or a range as for --p."""
    policies: tuple[str, ...] = ()
    """From optimal, always_skip, always_switch, shortest_remaining (the default four),
    random_switch, ppo, dqn, a2c, tabular, ppo_plain and file.py:name."""
    seeds: tuple[int, ...] = ()
    """Training seeds; 0 if left out."""
    steps: float | None = None
    """The budget of every learner; else each recipe's."""
    workers: int | None = None
    """Local processes; one a core if left out."""
    scheduler: str | None = None
    """The address of a Dask scheduler to run on instead."""


def run(options: Options, output: Output) -> dict[str, Any]:
    if options.workers is not None and options.scheduler is not None:
        raise ValueError(
            f"--workers {options.workers} is for local runs; leave it out with --scheduler"
        )
    workers = (
        usable_cores() if options.workers is None else whole_number("--workers", options.workers)
    )
    study, folder = _study(options), options.out
    with progress_bar("sweep") as update:
        try:
            result = run_sweep(study, folder, workers, options.scheduler, update)
        except KeyboardInterrupt as stop:
            stop.add_note("Finished cells are kept; the same command does the rest.")
            raise

    ranked = ranking(result.groups)
    output.table(
        ("policy", "mean rank", "median score", "median gap", "worst gap"),
        (
            (
                row["name"],
                f"{row['mean_rank']:.2f}",
                number(row["median_score"], ".4f"),
                number(row["median_gap"], ".4%"),
                number(row["worst_gap"], ".4%"),
            )
            for row in ranked
        ),
    )
    output.say(f"Computed {result.computed} of {result.cells} cells now.")
    output.say(f"See {folder / REPORT}, {RESULTS} and {SUMMARY}.")
    for note in result.notes[:_MOST_LISTED]:
        warnings.warn(note, stacklevel=1)
    for failure in result.failures[:_MOST_LISTED]:
        print(f"failed: {failure}", file=sys.stderr)
    if result.failures:
        print(
            f"Failures: {len(result.failures)}. The same command tries missing cells again.",
            file=sys.stderr,
        )
    return {
        "out": str(folder),
        "cells": result.cells,
        "computed": result.computed,
        "failures": result.failures,
        "ranking": ranked,
    }


def _study(options: Options) -> Study:
    axes = {key: list(values) for key in ("p", "loss") if (values := getattr(options, key))}
    rest = {
        key: value
        for key in ("policies", "seeds", "steps")
        if (value := getattr(options, key)) not in (None, ())
    }
    if options.study is None:
        shapes = itertools.product(options.sizes or [10], options.gaps or [None])
        return make_study({"links": [{"sizes": s, "gaps": g, **axes} for s, g in shapes], **rest})
    if axes or rest or options.sizes or options.gaps:
        raise ValueError(
            f"{options.study} defines the grid; leave out the grid options, or edit the file"
        )
    if options.study.suffix.lower() == ".json":
        return stored_study(options.study)
    definition = read_definition(options.study)
    try:
        return make_study(definition, options.study.parent)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{options.study}: {error}") from None
