"""Runs what a study's folder still lacks, and writes its tables and report."""

import warnings
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.support.files import locked, write_atomically
from aoi_lab.studies.cluster import run_on_dask
from aoi_lab.studies.local import run_locally
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, Store
from aoi_lab.studies.study import Cell, Study
from aoi_lab.studies.summary import Results, ranking, results_csv, summarise, summary_csv
from aoi_lab.studies.user_modules import edited, imported_by

Progress = Callable[[int, int, str], None]


@dataclass(frozen=True)
class Computed:
    """A study's cells once they have all been tried."""

    store: Store
    cells: list[Cell]
    results: Results
    errors: dict[int, str]
    incidents: list[str]  # that cost no cell
    missing: int  # before this time

    @property
    def count(self) -> int:
        return self.missing - len(self.errors)

    @property
    def failures(self) -> list[str]:
        return [f"{self.cells[index]}: {error}" for index, error in sorted(self.errors.items())]

    @property
    def notes(self) -> list[str]:
        noted = ((index, result["message"]) for index, result in sorted(self.results.items()))
        return [f"{self.cells[index]}: {message}" for index, message in noted if message]


def compute_missing(
    study: Study,
    folder: Path,
    workers: int | str,
    progress: Progress,
    write_table: Callable[[Computed], object],
) -> Computed:
    """`workers` is their number, or a scheduler's address. The table is written come what may."""
    store, cells = Store(folder, study), study.cells()
    results = {cell.index: found for cell in cells if (found := store.result(cell)) is not None}
    for cell in cells:
        if cell.index in results and _is_outdated(cell, results[cell.index]):
            del results[cell.index]
    missing = [cell for cell in cells if cell.index not in results]
    state = Computed(
        store=store, cells=cells, results=results, errors={}, incidents=[], missing=len(missing)
    )
    if isinstance(workers, str) and missing:  # a scheduler may yet refuse, so show no progress
        outcomes = run_on_dask(missing, workers, state.incidents)
    else:
        outcomes = run_locally(missing, 1 if isinstance(workers, str) else workers)
        progress(len(results), len(cells), "")
    try:
        with closing(outcomes):
            for outcome in outcomes:
                cell = cells[outcome.index]
                if outcome.error is None:
                    store.save(cell, outcome)
                    results[cell.index] = store.result(cell) or {}
                else:
                    state.errors[cell.index] = outcome.error
                done, failed = len(results) + len(state.errors), len(state.errors)
                progress(done, len(cells), f"{done}/{len(cells)} cells, {failed} failed")
    finally:
        write_table(state)
    return state


def _is_outdated(cell: Cell, result: dict[str, Any]) -> bool:
    if cell.users_source is None:
        return False
    if result["modules"] is None:
        if imported := imported_by(cell.users_source):
            warnings.warn(
                f"some results are from before edits to {imported[0]} were noticed; if you have "
                "changed it since, choose another --out",
                stacklevel=1,
            )
        return False
    if changed := edited(result["modules"]):
        warnings.warn(f"{changed[0]} was edited, so the cells that use it run again", stacklevel=1)
    return bool(changed)


def run_sweep(
    study: Study, folder: Path, workers: int | str, progress: Progress
) -> tuple[Computed, list[dict[str, Any]]]:
    """Returns the ranking too."""

    def write_results(state: Computed) -> None:
        write_atomically(folder / RESULTS, results_csv(state.cells, state.results, state.errors))

    with locked(folder):
        state = compute_missing(study, folder, workers, progress, write_results)

        from aoi_lab.studies.report import render_report

        groups = summarise(state.cells, state.results)
        ranked = ranking(groups, state.cells)
        write_atomically(folder / SUMMARY, summary_csv(groups))
        problems = state.failures + state.incidents + state.notes
        page = render_report(study, state.store, groups, ranked, state.results, problems)
        write_atomically(folder / REPORT, page)
    return state, ranked
