"""The receiver's log, which stays readable however its writer ends."""

from pathlib import Path
from typing import Any, Self

from aoi_gym.ages.log import FORMAT, RECEIVER_COLUMNS, VERSION
from aoi_gym.support.files import printable, to_csv, write_atomically

_HEAD = f"# {FORMAT} {VERSION}\n{','.join(RECEIVER_COLUMNS)}\n".encode()


class LogWriter:
    """Each row reaches the system in one write. An earlier log of ours is continued."""

    def __init__(self, path: Path) -> None:
        self.continues = path.is_file() and path.stat().st_size > 0
        if not self.continues:
            write_atomically(path, _HEAD)
        self._file = path.open("r+b", buffering=0)
        if self._file.read(len(_HEAD)) != _HEAD:
            self._file.close()
            raise FileExistsError(f"{path} exists and is not a receiver's log; choose another name")
        # A full disk or a power cut may have left half a row.
        tail_at = self._file.seek(max(path.stat().st_size - 4096, 0))
        self._file.truncate(self._file.seek(tail_at + self._file.read().rfind(b"\n") + 1))

    def add(self, sent: float, received: float, size: int, skipped: int, topic: str) -> None:
        row = (round(sent, 6), round(received, 6), size, skipped, printable(topic))
        line = to_csv(row, []).encode()
        if self._file.write(line) < len(line):
            raise OSError("the disk is full")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._file.close()
