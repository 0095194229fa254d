"""The log of can-utils' `candump -L`. A frame's size is that of its data."""

from collections.abc import Iterator
from pathlib import Path

from can.io import CanutilsLogReader

from aoi_gym.traces.readers.sheet import Row, Sheet

_NAMES = ["time (s)", "size (bytes)", "channel", "id"]


def open_candump(path: Path, encoding: str) -> Sheet:
    def rows() -> Iterator[Row]:
        number = 0
        with path.open(
            encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace"
        ) as file:
            try:
                for number, frame in enumerate(CanutilsLogReader(file), 1):
                    name = f"{frame.arbitration_id:0{8 if frame.is_extended_id else 3}X}"
                    # The log has microseconds, which a float holds well enough to round back.
                    yield (
                        number,
                        [f"{frame.timestamp:.6f}", str(len(frame.data)), str(frame.channel), name],
                    )
            except (ValueError, IndexError) as error:
                raise ValueError(
                    f"frame {number + 1} is not as candump -L writes it ({error}); correct or "
                    "remove that line"
                ) from None

    return Sheet("candump", _NAMES, len(_NAMES), rows, "frame", encoding=encoding)
