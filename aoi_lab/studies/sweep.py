"""Runs what a study's folder still lacks, and writes its tables and report."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from aoi_gym.files import locked, write_atomically
from aoi_lab.studies.cluster import run_on_dask
from aoi_lab.studies.local import run_locally
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, Store
from aoi_lab.studies.study import Study
from aoi_lab.studies.summary import Group, results_csv, summarise, summary_csv


@dataclass(frozen=True)
class SweepResult:
    groups: list[Group]
    cells: int
    computed: int
    failures: list[str]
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
                        # Read back, so that fresh and resumed sweeps give the same tables.
                        results[cell.index] = store.result(cell) or {}
                    else:
                        errors[cell.index] = outcome.error
                    done = len(results) + len(errors)
                    progress(done, len(cells), f"{done}/{len(cells)} cells, {len(errors)} failed")
        finally:
            write_atomically(folder / RESULTS, results_csv(cells, results, errors))

        from aoi_lab.studies.report import render_report

        groups = summarise(cells, results)
        failures = [
            f"{cells[index]}: {error}" for index, error in sorted(errors.items())
        ] + incidents
        notes = [
            f"{cells[index]}: {r['message']}"
            for index, r in sorted(results.items())
            if r["message"]
        ]
        write_atomically(folder / SUMMARY, summary_csv(groups))
        write_atomically(
            folder / REPORT, render_report(study, store, groups, results, failures + notes)
        )
    return SweepResult(groups, len(cells), len(missing) - len(errors), failures, notes)
