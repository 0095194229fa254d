"""The options of `aoi_gym.net`'s two ends."""

import argparse
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aoi_gym.logs.readers.units import parse_size
from aoi_gym.net.wire import LEAST_KEY_BYTES
from aoi_lab.inputs.flags import count, number, option, repeated, switch

_MOST_KEY_BYTES = 4096


def _window(text: str) -> float:
    """A plain number is bytes."""
    try:
        return count(text)
    except argparse.ArgumentTypeError:
        pass
    try:
        return float(parse_size("the window", text) / 8)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _weight(text: str) -> tuple[str, float]:
    topic, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write TOPIC=WEIGHT, as in pose=5")
    return topic, number(value)


@dataclass(kw_only=True)
class SenderOptions:
    window: int | None = option(
        "BYTES", "what the sender `window` may leave unacknowledged, such as 5000", _window
    )
    weight: Sequence[tuple[str, float]] = repeated(
        "TOPIC=WEIGHT", "with --by: a topic with a greater weight is kept fresher", _weight
    )


@dataclass(kw_only=True)
class KeyOptions:
    key_file: Path | None = option(
        "FILE", "a secret of 16 bytes or more, the same at both ends, against forged packets", Path
    )
    no_key: bool = switch("allow another address than 127.0.0.1 with no key")

    def read_key(self) -> bytes | None:
        if self.key_file is None:
            return None
        if not self.key_file.exists():
            raise FileNotFoundError(
                f"there is no key file {self.key_file}; make one with: head -c 32 /dev/urandom > "
                f"{shlex.quote(str(self.key_file))}"
            )
        with self.key_file.open("rb") as file:
            key = file.read(_MOST_KEY_BYTES + 1)
        if not LEAST_KEY_BYTES <= len(key) <= _MOST_KEY_BYTES:
            raise ValueError(
                f"a key has {LEAST_KEY_BYTES} to {_MOST_KEY_BYTES:,} bytes, and {self.key_file} "
                "does not; name another file, such as a new one with 32 bytes from /dev/urandom"
            )
        return key
