"""`aoi-gym sweep`."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.support.checks import whole_number
from aoi_lab.flags import count, option, positional, several, switch
from aoi_lab.options import CommonOptions
from aoi_lab.presentation.output import Output, number, progress_bar, tell
from aoi_lab.studies.local import usable_cores
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, stored_study
from aoi_lab.studies.study import AXES, Study, make_study
from aoi_lab.studies.sweep import run_sweep
from aoi_lab.toml_files import read_toml

_MOST_LISTED = 10


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Run a grid of links, policies and seeds. Run it again to do only what is missing."""

    study: Path | None = positional(
        "STUDY", "a TOML file or an earlier study.json, in place of the grid options", Path, "?"
    )
    out: Path = option("FOLDER", "the study's folder", Path, required=True)
    p: Sequence[str] = several("CHANCE", "arrival chances: 0.05 0.1, or 0.01..0.5:50 for 50 values")
    sizes: Sequence[str] = several("SLOTS", "size distributions, such as 10 5,8 5:0.3,8:0.7")
    gaps: Sequence[str] = several("SLOTS", "gap distributions, in place of --p")
    loss: Sequence[str] = several("CHANCE", "loss chances, or a range as for --p")
    buffer: bool = switch("give every link a one-update buffer")
    hidden: bool = switch("hide the sizes on every link")
    penalty: Sequence[str] = several("KIND", "penalties, such as age power:2 deadline:30")
    price: Sequence[str] = several("COST", "prices of a slot that sends, or a range as for --p")
    policies: Sequence[str] = several(
        "NAME",
        "optimal, always_skip, always_switch, shortest_remaining (the default four), "
        "random_switch, best_timeout, timeout_N, ppo, dqn, a2c, tabular, ppo_plain or file.py:name",
    )
    seeds: Sequence[int] = several("N", "training seeds (default 0)", count)
    steps: float | None = option("N", "every learner's budget (default: its recipe's)", count)
    workers: int | None = option("N", "local processes (default: one a core)", count)
    scheduler: str | None = option("ADDRESS", "run on this Dask scheduler instead")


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

    output.table(
        ("policy", "mean rank", "median score", "median gap", "worst gap", "failed"),
        (
            (
                row["name"],
                f"{row['mean_rank']:.2f}",
                number(row["median_score"], ".4f"),
                number(row["median_gap"], ".4%"),
                number(row["worst_gap"], ".4%"),
                row["failed_cells"] or "",
            )
            for row in result.ranking
        ),
    )
    output.say(f"Computed {result.computed} of {result.cells} cells now.")
    output.say(f"See {folder / REPORT}, {RESULTS} and {SUMMARY}.")
    for note in result.notes[:_MOST_LISTED]:
        warnings.warn(note, stacklevel=1)
    for failure in result.failures[:_MOST_LISTED]:
        tell(f"failed: {failure}")
    if result.failures:
        tell(f"Failed cells: {len(result.failures)}. The same command tries them again.")
    for incident in result.incidents[:_MOST_LISTED]:
        tell(f"lost a worker: {incident}")
    return {
        "out": str(folder),
        "cells": result.cells,
        "computed": result.computed,
        "failures": result.failures + result.incidents,
        "ranking": result.ranking,
    }


def _study(options: Options) -> Study:
    axes = {key: value for key in (*AXES, "buffer", "hidden") if (value := getattr(options, key))}
    rest = {
        key: value
        for key in ("policies", "seeds", "steps")
        if (value := getattr(options, key)) not in (None, (), [])
    }
    if options.study is None:
        shapes = itertools.product(
            options.sizes or ["10"], options.gaps or [""], options.penalty or ["age"]
        )
        links = [{"sizes": s, "gaps": g or None, "penalty": f, **axes} for s, g, f in shapes]
        return make_study({"links": links, **rest})
    if axes or rest or options.sizes or options.gaps or options.penalty:
        raise ValueError(
            f"{options.study} defines the grid; leave out the grid options, or edit the file"
        )
    if options.study.suffix.lower() == ".json":
        return stored_study(options.study)
    definition = read_toml(options.study, "study")
    if not definition:
        raise ValueError(f"{options.study} is empty; give it a [[links]] table, such as p = 0.14")
    try:
        study = make_study(definition, options.study.parent)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{options.study}: {error}") from None
    if "links" not in definition:
        warnings.warn(
            f"{options.study} has no [[links]], so the default is used: {study.links[0]}",
            stacklevel=1,
        )
    return study
