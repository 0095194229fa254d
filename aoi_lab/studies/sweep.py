"""Runs what a study's folder still lacks, and writes its tables and report."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.support.files import locked, write_atomically
from aoi_lab.studies.cluster import run_on_dask
from aoi_lab.studies.local import run_locally
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, Store
from aoi_lab.studies.study import Study
from aoi_lab.studies.summary import ranking, results_csv, summarise, summary_csv


@dataclass(frozen=True)
class SweepResult:
    ranking: list[dict[str, Any]]
    cells: int
    computed: int
    failures: list[str]  # of cells
    incidents: list[str]  # that cost no cell
    notes: list[str]


def run_sweep(
    study: Study,
    folder: Path,
    workers: int,
    scheduler: str | None,
    progress: Callable[[int, int, str], None],
) -> SweepResult:
    with locked(folder):
        store, cells = Store(folder, study), study.cells()
        results = {cell.index: found for cell in cells if (found := store.result(cell)) is not None}
        missing = [cell for cell in cells if cell.index not in results]
        errors: dict[int, str] = {}
        incidents: list[str] = []
        remote = scheduler is not None and missing
        outcomes = (
            run_on_dask(missing, str(scheduler), incidents)
            if remote
            else run_locally(missing, workers)
        )
        try:
            with closing(outcomes):
                if not remote:  # a scheduler may yet refuse
                    progress(len(results), len(cells), "")
                for outcome in outcomes:
                    cell = cells[outcome.index]
                    if outcome.error is None:
                        store.save(cell, outcome)
                        results[cell.index] = store.result(cell) or {}
                    else:
                        errors[cell.index] = outcome.error
                    done = len(results) + len(errors)
                    progress(done, len(cells), f"{done}/{len(cells)} cells, {len(errors)} failed")
        finally:
            write_atomically(folder / RESULTS, results_csv(cells, results, errors))

        from aoi_lab.studies.report import render_report

        groups = summarise(cells, results)
        ranked = ranking(groups, cells)
        failures = [f"{cells[index]}: {error}" for index, error in sorted(errors.items())]
        notes = [
            f"{cells[index]}: {r['message']}"
            for index, r in sorted(results.items())
            if r["message"]
        ]
        write_atomically(folder / SUMMARY, summary_csv(groups))
        page = render_report(study, store, groups, ranked, results, failures + incidents + notes)
        write_atomically(folder / REPORT, page)
    return SweepResult(ranked, len(cells), len(missing) - len(errors), failures, incidents, notes)
