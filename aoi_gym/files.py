"""Atomic writes, strict JSON, inert CSV and versioned formats."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    """Write so that a reader, or a crash, sees the old file or the new one and never a part."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other writers out. The lock dies with its process."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the name of a folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"another process is writing to {folder}; choose another folder"
        ) from None
    with lock:
        yield


def to_json(data: Any, indent: int | None = 2) -> str:
    """Strict JSON: infinity is "inf" and NaN is null."""
    return json.dumps(_strict(data), indent=indent, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def to_csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if formula else cell

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, columns))
    writer.writerows(map(inert, row) for row in rows)
    return text.getvalue()


def read_versioned(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our JSON files; the error says if it is damaged, foreign or too new."""
    try:
        data = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{path} is truncated or not JSON ({error}); restore it from a copy"
        ) from None
    if not isinstance(data, dict) or data.get("format") != kind:
        raise ValueError(f'{path} is a foreign file: it lacks "format": "{kind}"')
    version = data.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if version > newest:
        raise ValueError(
            f"{path} has the newer format version {version}, and this aoi-gym reads up to "
            f"{newest}; upgrade aoi-gym"
        )
    return data
