"""Cells on a Dask scheduler. Results come back over the connection."""

import logging
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import aoi_gym
from aoi_lab.presentation.output import tell
from aoi_lab.studies.study import Cell
from aoi_lab.studies.worker import Outcome, run_cell

_CONNECT_SECONDS = 10


def run_on_dask(
    cells: Sequence[Cell], address: str, incidents: list[str]
) -> Generator[Outcome, None, None]:
    """Dask gives a dead worker's cells to another; each such death is added to `incidents`."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install the extra: pip install '.[cluster]'"
        ) from None
    with _without_dasks_tracebacks():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
            ) from None
        with client:
            yield from _outcomes(client, cells, address, incidents)


def _outcomes(
    client: Any, cells: Sequence[Cell], address: str, incidents: list[str]
) -> Iterator[Outcome]:
    from distributed import as_completed

    if not client.nthreads():
        tell(f"{address} has no workers yet; waiting for some")
    prefix = f"aoi_gym_cell-{uuid.uuid4().hex}"
    indices = {f"{prefix}-{cell.index}": cell.index for cell in cells}
    futures = client.map(_run_while_wanted, cells, key=list(indices), version=aoi_gym.__version__)
    for future in as_completed(futures, loop=client.loop):
        try:
            outcome = future.result()
        except Exception as error:
            if future.cancelled() or client.status != "running":
                raise ConnectionError(
                    f"the Dask scheduler at {address} was lost. Finished cells are kept; start it "
                    "again, and the same command does the rest"
                ) from None
            outcome = Outcome(indices[future.key], error=f"{type(error).__name__}: {error}")
        future.release()
        yield outcome
    for _, event in client.get_events("all") if client.status == "running" else ():
        held = indices.keys() & set(event.get("processing-tasks", ()))
        if event.get("action") == "remove-worker" and held:
            incidents.append(f"the worker {event['worker']} died; Dask moved its {len(held)} cells")


def _run_while_wanted(cell: Cell, version: str) -> Outcome:
    """Dask cannot stop a task whose client has gone, so a training looks for itself."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def stop_if_cancelled(*_: Any) -> None:
        if task.state == "cancelled":
            raise InterruptedError("the sweep was stopped")

    return run_cell(cell, version, stop_if_cancelled)


@contextmanager
def _without_dasks_tracebacks() -> Iterator[None]:
    """Its client logs each broken connection in full; the sweep says what matters in a line."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
