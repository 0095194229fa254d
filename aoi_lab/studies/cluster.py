"""Cells on a Dask scheduler. Results come back over the connection."""

import sys
import uuid
from collections.abc import Generator, Sequence

import aoi_gym
from aoi_lab.studies.study import Cell
from aoi_lab.studies.worker import Outcome, run_cell

_CONNECT_SECONDS = 10


def run_on_dask(
    cells: Sequence[Cell], address: str, incidents: list[str]
) -> Generator[Outcome, None, None]:
    """Dask gives a dead worker's cells to another; each such death is added to `incidents`."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install the extra: pip install '.[cluster]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        if not client.nthreads():
            print(f"{address} has no workers yet; waiting for some", file=sys.stderr)
        prefix = f"aoi_gym_cell-{uuid.uuid4().hex}"
        indices = {f"{prefix}-{cell.index}": cell.index for cell in cells}
        futures = as_completed(
            client.map(run_cell, cells, key=list(indices), version=aoi_gym.__version__),
            loop=client.loop,
        )
        for future in futures:
            try:
                yield future.result()
            except Exception as error:
                yield Outcome(indices[future.key], error=f"{type(error).__name__}: {error}")
            future.release()
        for _, event in client.get_events("all") if client.status == "running" else ():
            held = indices.keys() & set(event.get("processing-tasks", ()))
            if event.get("action") == "remove-worker" and held:
                incidents.append(
                    f"the worker {event['worker']} died; Dask moved its {len(held)} cells"
                )
