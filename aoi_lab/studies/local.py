"""Cells on local processes. Each has its own pipe, so one's death costs only its own cell."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import aoi_gym
from aoi_lab.presentation.output import announce_compiling
from aoi_lab.studies.study import Cell
from aoi_lab.studies.worker import Outcome, run_cell

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(cells: Sequence[Cell], workers: int) -> Generator[Outcome, None, None]:
    waiting = deque(cells)
    processes: dict[Any, Any] = {}
    working: dict[Any, Cell] = {}

    def assign(pipe: Connection) -> None:
        working[pipe] = waiting.popleft()
        with suppress(OSError):  # a worker that died shows when its pipe is read
            pipe.send(partial(run_cell, working[pipe], aoi_gym.__version__))

    try:
        while waiting or working:
            while waiting and len(working) < workers:
                pipe, process = _start()
                processes[pipe] = process
                assign(pipe)
            for pipe in wait(list(working)):  # type: ignore[assignment]
                cell = working.pop(pipe)
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    processes[pipe].join()
                    code = processes.pop(pipe).exitcode
                    outcome = Outcome(cell.index, error=f"its worker was killed (exit code {code})")
                else:
                    if waiting:
                        assign(pipe)
                yield outcome
    finally:
        for pipe, process in processes.items():
            process.kill()
            process.join()
            pipe.close()


@contextmanager
def meanwhile(call: Callable[[], Any]) -> Iterator[Callable[[], Any]]:
    """Makes the call on another core, if there is one. What it yields gives the result."""
    if usable_cores() == 1:
        yield call
        return
    pipe, process = _start()

    def result() -> Any:
        with suppress(EOFError, OSError):  # the worker died
            return pipe.recv()
        return call()

    try:
        pipe.send(call)
        yield result
    finally:
        process.kill()
        process.join()
        pipe.close()


def _start() -> tuple[Connection, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    # Numerical libraries read these once, when the new process imports them.
    before = dict(os.environ)
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))
    # Ctrl-C is the parent's to handle. Ignoring it is inherited, which covers the child's imports.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
    finally:
        signal.signal(signal.SIGINT, handler)
        os.environ.clear()
        os.environ.update(before)
    theirs.close()
    return ours, process


def _serve(pipe: Connection) -> None:
    sys.stdout = sys.stderr  # a policy's prints must not mix with --json
    announce_compiling()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):  # the parent is gone
        while True:
            call = pipe.recv()
            pipe.send(call())


def _end_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
