"""What `sweep` and `bench` share: where cells run, and how their problems are told."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.support.checks import whole_number
from aoi_lab.inputs.flags import count, option
from aoi_lab.inputs.options import CommonOptions
from aoi_lab.presentation.output import progress_bar, tell
from aoi_lab.studies.local import usable_cores
from aoi_lab.studies.sweep import Computed, Progress

_MOST_LISTED = 10


@dataclass(kw_only=True)
class WorkerOptions(CommonOptions):
    workers: int | None = option("N", "local processes (default: one a core)", count)
    scheduler: str | None = option("ADDRESS", "run on this Dask scheduler instead")

    def where(self) -> int | str:
        if self.workers is None:
            return usable_cores() if self.scheduler is None else self.scheduler
        if self.scheduler is not None:
            raise ValueError(
                f"--workers {self.workers} is for local runs; leave it out with --scheduler"
            )
        return whole_number("--workers", self.workers)


@contextmanager
def resumable(title: str) -> Iterator[Progress]:
    with progress_bar(title) as update:
        try:
            yield update
        except KeyboardInterrupt as stop:
            stop.add_note("Finished cells are kept; the same command does the rest.")
            raise


def tell_problems(state: Computed, folder: Path) -> dict[str, Any]:
    """Returns the keys that both commands give with --json."""
    failures = state.failures
    for note in state.notes[:_MOST_LISTED]:
        warnings.warn(note, stacklevel=1)
    for failure in failures[:_MOST_LISTED]:
        tell(f"failed: {failure}")
    if failures:
        tell(f"Failed cells: {len(failures)}. The same command tries them again.")
    for incident in state.incidents[:_MOST_LISTED]:
        tell(f"lost a worker: {incident}")
    return {
        "out": str(folder),
        "cells": len(state.cells),
        "computed": state.count,
        "failures": failures + state.incidents,
    }
