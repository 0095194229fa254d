"""Atomic writes, strict JSON, inert CSV and versioned formats."""

import csv
import errno
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_STORED_PARTS = {
    "run.json": ("run.json", "curve.csv"),
    "study.json": ("study.json", "results.csv", "summary.csv", "cells/*.json"),
}


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    """Write so that a reader, or a crash, sees the old file or the new one and never a part.

    A symbolic link stays, and its target is written. A pipe or a device is written as it is.
    """
    path, data = Path(path), content.encode() if isinstance(content, str) else content
    require_file_name(path)
    with naming_in_errors(path):
        if is_stream(path):
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    return path


@contextmanager
def naming_in_errors(path: Path) -> Iterator[None]:
    """The system's error would name our temporary file, and no remedy."""
    try:
        yield
    except OSError as error:
        if error.strerror is None or isinstance(error, BrokenPipeError):  # the first is our own
            raise
        remedy = "free some space, or choose" if error.errno in _DISK_FULL else "choose"
        named = type(error)(f"cannot write {path}: {error.strerror}; {remedy} another path")
        named.errno = error.errno
        raise named from error


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:200]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        with suppress(OSError):  # it is gone, or was never made
            partial.unlink()


def is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def unfinished_write_of(path: Path) -> str | None:
    """If `path` is what a killed `write_atomically` left, the name that it was to have."""
    match = re.fullmatch(r"\.(.+)\.[0-9a-f]{8}\.partial", path.name)
    return match[1] if match else None


def require_file_name(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    require_folder_name(path.parent)


def require_folder_name(folder: Path) -> None:
    for part in (folder, *folder.parents):
        if part.exists() and not part.is_dir():
            raise NotADirectoryError(f"{part} is a file; give the name of a folder")


def refuse_stored_file(path: Path) -> None:
    """Keep an export from replacing a part of a run or a study."""
    path = path.resolve()
    for manifest, parts in _STORED_PARTS.items():
        for part in parts:
            home = path.parents[part.count("/")] if path.match(part) else None
            if home is not None and (home / manifest).is_file():
                with (home / manifest).open("rb") as file:
                    ours = f'"aoi-gym-{Path(manifest).stem}"'.encode() in file.read(4096)
                if ours:
                    raise FileExistsError(
                        f"{path} belongs to the {Path(manifest).stem} in {home}, and writing it "
                        "would ruin that; choose another name"
                    )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other writers out. The lock dies with its process."""
    from filelock import FileLock, Timeout

    require_folder_name(folder)
    with naming_in_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ".lock").touch()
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


def printable(text: str) -> str:
    """Text from a file or a network, on one line and with nothing that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def shortened(text: str, most: int) -> str:
    """It keeps both ends, since a message ends in its remedy."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-(most // 2) :]}"


def to_csv(columns: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can run as a spreadsheet formula."""

    def inert(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if formula else cell

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, columns))
    writer.writerows(map(inert, row) for row in rows)
    return text.getvalue()


class NewerFormat(ValueError):
    """The file is sound, but from a later aoi-gym."""


def read_versioned(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our JSON files; the error says if it is damaged, foreign or too new."""
    try:
        data = json.loads(Path(path).read_bytes())
    except FileNotFoundError:
        raise FileNotFoundError(f"there is no file {path}; check the name") from None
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
        raise NewerFormat(
            f"{path} has the newer format version {version}, and this aoi-gym reads up to "
            f"{newest}; upgrade aoi-gym"
        )
    return data


def listed(names: Iterable[str], most: int = 20) -> str:
    """For a message, which a file with thousands of columns must not flood."""
    names = list(names)
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(name if len(name) <= 80 else name[:79] + "…" for name in names[:most]) + rest
